import numpy as np
import pytest

import quantinfer
from quantinfer.reports import figures, formats

RNG = np.random.default_rng(0)
NAME = "=$x_$ <b>"
X = RNG.uniform(0, 10, 300)
DATA = {
    NAME: X,
    "estimate": ["a", "b"] * 150,
    "z": RNG.normal(size=300),
    "y": X + RNG.normal(size=300),
}


def run(**at):
    formula = f"y ~ `{NAME}` + estimate + z"
    fields = {"formula": formula, "quantiles": [0.75, 0.25], "predict_at": at}
    return quantinfer.run(DATA, method="fit", progress=False, **fields)


@pytest.fixture(scope="module")
def result():
    return run(**{NAME: np.linspace(9, 1, 20), "estimate": ["a", "b"]})


def test_a_summary_shows_some_points_and_the_table_all(result):
    assert "These are 14 of 40 points" in " ".join(result.summary().split())
    whole = result.summary("predictions")
    assert whole.count("[") == 80
    assert "Held at z = " in whole


def test_tidy_rows_keep_names_apart_and_as_text(result):
    frame = result.to_frame("predictions")
    assert list(frame)[:4] == [NAME, "at_estimate", "quantile", "estimate"]
    assert frame.estimate.tolist() == [row.estimate for row in result.predictions]
    assert formats.to_csv(result, "predictions").startswith(f"'{NAME},")
    assert "<b>" not in result.to_html()


def test_curves_are_drawn_over_their_own_panel_s_rows(result):
    first, second = figures.draw(result).axes
    assert second.get_title("left") == "estimate = b"
    dots, upper, _ = second.lines
    assert sorted(dots.get_xdata()) == sorted(X[1::2])
    rows = result.to_frame("predictions").query("at_estimate == 'b' and quantile == 0.75")
    assert upper.get_ydata().tolist() == rows.estimate.tolist()[::-1]
    assert first.get_xlabel() == NAME


def test_points_with_no_numeric_axis_are_drawn_against_the_quantile():
    figure = figures.draw(run(estimate=["a", "b"]))
    assert [line.get_xdata().tolist() for line in figure.axes[0].lines] == [[0.25, 0.75]] * 2
    assert [text.get_text() for text in figure.legends[0].texts] == ["estimate = a", "estimate = b"]
