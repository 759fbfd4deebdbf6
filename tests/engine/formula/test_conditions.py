"""A condition selects the ids that it names, or warns that others resemble them."""

import pytest

from tests.engine.data.study import codes, design

LONG = 900719925474099200


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("where", "holds"),
    [
        ("g == {b}", lambda g, b: g == b),
        ("{b} != g", lambda g, b: g != b),
        ("g > {b}", lambda g, b: g > b),
        ("{b} >= g", lambda g, b: b >= g),
        ("g in ({b}, 5)", lambda g, b: g in (b, 5)),
        ("g == '{b}'", lambda g, b: g == b),
    ],
)
def test_long_ids_are_compared_exactly(where, holds, sign):
    ids = [5, *(sign * (LONG + k) for k in (0, 0, 1, 1, 2, 3))]
    data = {"y": list(range(8)), "g": [*ids, None]}
    built = design(data, "y ~ 1", where=where.format(b=ids[3]))
    assert list(built.y) == [row for row, g in enumerate(ids) if holds(g, ids[3])]


def test_a_range_of_long_ids():
    data = {"y": list(range(4)), "g": [LONG + k for k in range(4)]}
    assert list(design(data, "y ~ 1", where=f"g in {LONG + 1}:{LONG + 2}").y) == [1, 2]


@pytest.mark.parametrize(
    ("labels", "condition"),
    [
        (["St Mary's", "St Mary’s"], 'g == "St Mary\'s"'),
        (["Saint-Denis", "Saint–Denis"], "g != 'Saint-Denis'"),
        (["Sao Paulo", "São  Paulo"], "g in ('Sao Paulo')"),
        (["Control", "CONTROL."], "g == 'Control'"),
        (["7", "007"], "g == 7"),
        (["1E2", "10E1"], "g == 1E2"),
    ],
)
def test_labels_that_resemble_the_one_named_draw_a_warning(labels, condition):
    data = {"y": list(range(6)), "g": [*labels, "5"] * 2}
    assert codes(design(data, "y ~ 1", where=condition)) == ["similar_labels"]
    assert codes(design(data, "y ~ 1", roles={"treatment": condition})) == ["similar_labels"]
    assert codes(design(data, "y ~ 1", where="y > 0")) == []
