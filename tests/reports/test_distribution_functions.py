from quantinfer.reports import figures, tables
from tests.reports.results import result

NAME = "distribution_functions"


def test_the_table_is_an_even_selection_of_the_thresholds():
    found = result("distribution")
    (grid,) = tables.select_grids(found, NAME)
    rows = found.details.distribution_functions[3::7]
    assert [line[1] for line in grid.rows] == [f"{row.control:.3f}" for row in rows]
    assert grid.rows[0][6] == f"[{rows[0].difference_lower:.3f}, {rows[0].difference_upper:.3f}]"
    assert "14 of 100" in grid.note


def test_the_figure_draws_the_difference_within_its_band():
    found = result("distribution")
    band, curve = (step.get_data() for step in figures.draw(found, NAME).axes[1].patches)
    rows = found.to_frame(NAME)
    assert curve.values.tolist() == rows.difference.tolist()
    assert curve.edges[:-1].tolist() == rows.value.tolist()
    assert band.baseline.tolist() == rows.difference_lower.tolist()
    assert band.values.tolist() == rows.difference_upper.tolist()
