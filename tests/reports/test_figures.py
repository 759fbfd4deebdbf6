import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text

import quantinfer
from quantinfer.reports import figures
from tests.reports.results import HTML, LATEX, QUANTILES, SPECS, columns, hostile, result


def legend(figure):
    return [text.get_text() for text in figure.legends[0].texts]


def lines(figure):
    """The plotted lines, found by their look in the legend."""

    def look(line):
        return line.get_color(), line.get_linestyle()

    handles = zip(legend(figure), figure.legends[0].legend_handles, strict=True)
    names = {look(handle): name for name, handle in handles if isinstance(handle, Line2D)}
    return {names.get(look(line), "other"): line for line in figure.axes[0].lines}


@pytest.mark.parametrize(
    ("name", "kinds"),
    [
        ("no_errors", ["coefficients"]),
        ("one_quantile", ["coefficients", "distribution"]),
        ("one_sided", ["coefficients", "clusters", "distribution"]),
        ("crk_between", ["coefficients", "clusters", "distribution"]),
        ("placebo", ["coefficients", "clusters", "distribution"]),
        ("subsampling", ["coefficients", "distribution"]),
        ("distribution", ["coefficients", "distribution_functions", "distribution"]),
        ("subgroups", ["coefficients"]),
        ("simulation", ["power", "size_adjusted_power", "size", "p_values", "size_power"]),
    ],
)
def test_each_method_has_its_figures(name, kinds):
    assert figures.kinds(result(name)) == kinds
    for kind in kinds:
        assert legend(figures.draw(result(name), kind))


def test_the_curve_and_its_bands_are_the_result_s():
    found = result("wild_bootstrap")
    rows = found.to_frame().query("term == 'd'")
    figure = figures.draw(found)
    [axes] = figure.axes
    assert legend(figure) == [
        "95% uniform band",
        "95% pointwise interval",
        "Least squares",
        "Estimate",
    ]
    assert (
        lines(figure)["Estimate"].get_xydata().tolist()
        == rows[["quantile", "estimate"]].values.tolist()
    )
    for shading, name in zip(axes.collections, ("band", "ci"), strict=True):
        corners = set(map(tuple, shading.get_paths()[0].vertices))
        ends = (rows[f"{name}_{side}"] for side in ("lower", "upper"))
        assert corners == {corner for end in ends for corner in zip(QUANTILES, end, strict=True)}


def test_each_cluster_has_a_curve():
    found = result("crk")
    curves = found.to_frame("clusters").groupby("cluster", sort=False).estimate.agg(list).tolist()
    every = figures.draw(found, "clusters").axes[0].lines
    *drawn, mean = (list(line.get_ydata()) for line in every if len(line.get_ydata()) == 3)
    assert drawn == curves
    np.testing.assert_allclose(mean, np.mean(curves, axis=0))


def test_the_observed_statistic_is_marked():
    test = result("wild_bootstrap").tests[0]
    lines = figures.draw(result("wild_bootstrap"), "distribution").axes[0].lines
    assert [line.get_xdata()[0] for line in lines] == [test.critical_value, test.statistic]


def test_power_and_size_curves_are_the_rejection_rates():
    found = result("simulation")
    rates = found.to_frame()
    for axes, clusters in zip(figures.draw(found, "power").axes, (6, 8), strict=True):
        assert list(axes.lines[0].get_ydata()) == rates[rates.clusters == clusters].rate.tolist()
    size = figures.draw(found, "size").axes[0].lines[0]
    assert list(size.get_ydata()) == rates[rates.effect == 0].rate.tolist()


def test_a_one_sided_interval_is_a_line_and_not_a_band():
    figure = figures.draw(result("one_sided"))
    assert not figure.axes[0].collections
    assert "95% pointwise interval: lower end" in legend(figure)


@pytest.mark.parametrize(
    ("suffix", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")]
)
def test_names_stay_text_in_each_kind_of_file(tmp_path, suffix, start):
    # Read as mathematics, the name has an unclosed brace, and drawing it would raise.
    hostile("crk").save(path := tmp_path / f"figure.{suffix}")
    assert path.read_bytes().startswith(start)
    assert suffix != "svg" or "<img" not in path.read_text()


def test_cluster_names_stay_text_on_an_axis():
    found = hostile("crk").model_copy(deep=True)
    found.details["clusters"] = [row for row in found.details["clusters"] if row["quantile"] == 0.5]
    figure = figures.draw(found, "clusters")
    figure.draw_without_rendering()
    texts = {" ".join(text.get_text().split()) for text in figure.findobj(Text)}
    assert {HTML, LATEX} <= texts


def test_plot_leaves_matplotlib_s_settings_alone():
    matplotlib.use("agg")
    before = dict(matplotlib.rcParams)
    figure = result("fit").plot(terms=["Intercept", "d"])
    assert [axes.get_title("left") for axes in figure.axes] == ["Intercept", "d"]
    assert dict(matplotlib.rcParams) == before


def test_a_figure_that_the_method_lacks_is_refused():
    with pytest.raises(quantinfer.InputError, match="choose from coefficients"):
        result("fit").plot("power")


def test_least_squares_is_drawn_for_reference():
    data = columns()
    slope = np.polyfit(data["d"], data["y"], 1)[0]
    assert lines(figures.draw(result("fit")))["Least squares"].get_ydata() == pytest.approx(
        [slope] * 2
    )
    assert "Least squares" not in legend(result("fit").plot(least_squares=False))


@pytest.mark.parametrize(
    "fields",
    [
        {"method": "wild_bootstrap"},
        {"method": "subsampling"},
        {"method": "subsampling", "shift_estimator": "least_squares"},
    ],
)
def test_the_constant_drawn_is_the_one_that_the_statistic_measures_from(fields):
    spec = SPECS["wild_bootstrap"] | fields | {"hypothesis": "constant_effect", "weighting": "none"}
    found = quantinfer.run(columns(), spec, seed=1)
    drawn = lines(figures.draw(found))
    gap = np.abs(drawn["Estimate"].get_ydata() - drawn["Constant effect"].get_ydata()[0]).max()
    assert found.tests[0].statistic == pytest.approx(np.sqrt(found.n_clusters) * gap)


def test_zero_is_in_view_only_when_it_is_near():
    data = columns()
    far = quantinfer.run(data | {"y": data["y"] + 50 * data["d"]}, SPECS["fit"])
    assert figures.draw(far).axes[0].get_ylim()[0] > 45
    assert figures.draw(result("fit")).axes[0].get_ylim()[0] < 0


def test_a_figure_goes_on_the_user_s_own_axes_and_leaves_the_rest_alone():
    figure = Figure(figsize=(5, 2))
    left, right = figure.subplots(1, 2)
    mine = [*left.plot([0.5], [1], gid="mine"), left.text(0, 0, "$x$"), right.set_title("$y$")]
    assert result("fit").plot(ax=left, labels={"d": LATEX}) is figure
    figure.draw_without_rendering()
    assert (list(figure.get_size_inches()), len(figure.axes), figure.legends) == ([5, 2], 2, [])
    assert "mine" not in [text.get_text() for text in left.get_legend().texts]
    assert [mine[0].get_gid(), *(text.get_parse_math() for text in mine[1:])] == [
        "mine",
        True,
        True,
    ]
    with pytest.raises(quantinfer.InputError, match="2 panels"):
        result("fit").plot(terms=["Intercept", "d"], ax=right)


def test_several_results_share_a_figure():
    named = {name: result(name) for name in ("wild_bootstrap", "crk")}
    drawn = lines(quantinfer.plot(named))
    for name, found in named.items():
        expected = found.to_frame().query("term == 'd'").estimate
        assert list(drawn[name].get_ydata()) == list(expected)


def test_a_term_that_one_result_lacks_is_drawn_for_the_others():
    figure = quantinfer.plot([result("crk"), result("sandwich")], terms="Intercept")
    assert [len(lines(figure)[name].get_ydata()) for name in legend(figure)] == [0, 3]
