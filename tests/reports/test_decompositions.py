"""A decomposition's figures and tables."""

import numpy as np
import pytest

import quantinfer
from quantinfer.reports import figures, tables
from tests.reports.results import SPECS, columns, result


def curve(found, term, field="estimate"):
    return [getattr(row, field) for row in found.estimates if row.term == term and row.quantile]


def test_the_main_figure_has_the_three_effects_within_their_bands():
    found = result("decomposition")
    (axes,) = figures.draw(found).axes
    for term, line, band in zip(
        ("total", "composition", "structure"), axes.lines, axes.collections, strict=False
    ):
        assert line.get_ydata().tolist() == curve(found, term)
        ends = curve(found, term, "band_lower") + curve(found, term, "band_upper")
        assert set(band.get_paths()[0].vertices[:, 1]) == set(ends)


def test_many_small_parts_are_drawn_as_one_and_still_add_up():
    x = {f"x{k}": own for k, own in enumerate(np.random.default_rng(0).normal(size=(9, 120)))}
    fields = {"formula": f"y ~ {' + '.join(x)}", "seed": 1}
    found = quantinfer.run(columns() | x, SPECS["decomposition"] | fields, progress=False)
    figure = figures.draw(found, "covariates")
    assert "4 others" in [text.get_text() for text in figure.legends[0].get_texts()]
    for axes, term in zip(figure.axes, ("composition", "structure"), strict=True):
        drawn = sum(line.get_ydata() for line in axes.lines[:-1])
        assert drawn == pytest.approx(curve(found, term))


def test_the_papers_table_has_the_measures_beside_the_quantiles():
    text = str(quantinfer.table(result("decomposition"), labels={"treated": "Reform"}))
    header = next(line for line in text.splitlines() if line.startswith("Quantile"))
    assert header.split() == ["Quantile", "0.25", "0.5", "0.75", "Mean", "75-25", "gap"]
    assert text.index("Composition: Reform") < text.index("Structure: Intercept")
    assert "reference group: 0" in " ".join(text.split())


def test_the_levels_are_the_groups_own():
    data, (grid,) = columns(), tables.select_grids(result("decomposition"), "levels")
    place, lower, _, higher = grid.rows[3]
    means = [data["y"][data["d"] == group].mean() for group in (0, 1)]
    assert (place, [float(lower), float(higher)]) == ("Mean", pytest.approx(means, abs=0.01))
