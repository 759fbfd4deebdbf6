import pytest

import quantinfer
from quantinfer.reports import figures, tables
from tests.engine.methods.event_study.test_event_study import PANEL, effects, run

TIMES = [-3, -2, 0, 1]


@pytest.fixture(scope="module")
def study():
    return run(PANEL | {"y": PANEL["y"] + 5 * PANEL["d"]}, measures=["mean"])


def test_the_figure_has_event_time_on_its_axis_and_a_few_quantiles(study):
    assert figures.kinds(study)[0] == "event_study"
    panels = figures.draw(study).axes
    titles = [axes.get_title("left") for axes in panels]
    assert titles == ["Quantile 0.1", "Quantile 0.5", "Quantile 0.9", "Mean"]
    for axes, place in zip(panels, (0.1, 0.5, 0.9, "mean"), strict=True):
        (points,) = (line for line in axes.lines if len(line.get_xdata()) == len(TIMES))
        assert points.get_xdata().tolist() == TIMES
        assert points.get_ydata().tolist() == effects(study, place, TIMES)
        tops = [bar.get_y() + bar.get_height() for bar in axes.patches]
        assert tops == pytest.approx(effects(study, place, TIMES, "band_upper"))
    assert panels[0].get_ylim() == panels[2].get_ylim()
    assert study.plot(quantiles=[0.3]).axes[0].get_title("left") == "Quantile 0.3"


def test_the_tables_keep_the_overall_effect_and_the_event_times_apart(study):
    (overall,) = tables.select_grids(study, "estimates")
    assert len(overall.rows) == 10
    by_time = tables.select_grids(study, "event_times")[-1]
    starred = {row[0]: row[-1].endswith("*") for row in by_time.rows if row[0]}
    assert starred == {f"Event time {time}": time >= 0 for time in TIMES}
    by_cohort = tables.select_grids(study, "cohorts")[0]
    assert [row[0] for row in by_cohort.rows[::2]] == ["Cohort of 3", "Cohort of 4"]


def test_a_papers_table_has_a_row_for_each_event_time_and_the_pre_trends(study):
    lines = str(quantinfer.table(study, quantiles=[0.5], digits=3)).splitlines()
    for name, time in [("d ", None), *((f"Event time {time} ", time) for time in TIMES)]:
        (line,) = (line for line in lines if line.startswith(name))
        assert line.split()[-2] == f"{effects(study, 0.5, [time])[0]:.3f}"
    (line,) = (line for line in lines if line.startswith("Pre-trends"))
    assert float(line.split()[-1]) == pytest.approx(study.tests[1].p_value, abs=5e-4)
