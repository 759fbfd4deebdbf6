import matplotlib
import numpy as np
import pytest
from matplotlib.text import Text

import quantinfer
from quantinfer.reports import figures
from tests.reports.results import HTML, LATEX, QUANTILES, hostile, result


def legend(figure):
    return [text.get_text() for text in figure.legends[0].texts]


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
        ("simulation", ["power", "size"]),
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
    assert legend(figure) == ["95% uniform band", "95% pointwise interval", "Estimate"]
    assert axes.lines[-1].get_xydata().tolist() == rows[["quantile", "estimate"]].values.tolist()
    for shading, name in zip(axes.collections, ("band", "ci"), strict=True):
        corners = set(map(tuple, shading.get_paths()[0].vertices))
        ends = (rows[f"{name}_{side}"] for side in ("lower", "upper"))
        assert corners == {corner for end in ends for corner in zip(QUANTILES, end, strict=True)}


def test_each_cluster_has_a_curve():
    found = result("crk")
    curves = found.to_frame("clusters").groupby("cluster", sort=False).estimate.agg(list).tolist()
    *drawn, _zero, mean = (
        list(line.get_ydata()) for line in figures.draw(found, "clusters").axes[0].lines
    )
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
