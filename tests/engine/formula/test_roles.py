import numpy as np
import pytest

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.engine.data import table_from_columns
from quantinfer.engine.formula import build_design
from quantinfer.engine.formula.roles import columns_read

LIMITS = Limits()
DATA = {
    "y": [5, 3, 8, 1, 9, 2, 7, 4],
    "x": [1, 2, 3, 4, 5, 6, 7, 9],
    "state": ["b", "b", "a", "a", "b", "b", "a", None],
    "year": [9, 10, 9, 10, 9, 10, 9, 10],
    "w": [1, 2, 4, 5, 0, 10, None, 8],
    "a:b": [1, 1, 1, 1, 2, 2, 2, 2],
    "d": [0, 0, 1, 1, 0, 0, 1, 1],
}


def design_of(treatment=None, **fields):
    spec = ModelSpec(method="fit", formula="y ~ x", **fields)
    return build_design(spec, table_from_columns(DATA, LIMITS), LIMITS, treatment=treatment)


def by_row(design, values):
    return np.asarray(values)[np.argsort(design.source_rows)].tolist()


@pytest.mark.parametrize("cluster", ["state:year", "State ^ `year`"])
def test_a_cluster_for_each_combination(cluster):
    design = design_of(cluster=cluster)
    assert design.clusters.names == ["a:9", "a:10", "b:9", "b:10"]
    assert by_row(design, design.clusters.codes) == [2, 3, 0, 1, 2, 3, 0]
    assert [notice.code for notice in design.warnings] == ["missing_rows_dropped"]


def test_computed_clusters_and_a_column_that_looks_like_an_expression():
    assert design_of(cluster="floor(x / 5)").clusters.names == ["0", "1"]
    assert design_of(cluster="a:b").clusters.names == ["1", "2"]


def test_computed_weights_drop_the_rows_that_have_none():
    design = design_of(weights="1/w")
    assert by_row(design, design.weights) == [1, 0.5, 0.25, 0.2, 0.1, 0.125]
    codes = [notice.code for notice in design.warnings]
    assert codes == ["missing_rows_dropped", "non_finite_rows_dropped"]


@pytest.mark.parametrize(
    "treatment", ["d * (year == 10)", "d:(year - 9)", "d & year %in% 10:11", "!(d < 1 | year < 10)"]
)
def test_a_computed_treatment(treatment):
    design = design_of(treatment)
    assert by_row(design, design.treated) == [0, 0, 0, 1, 0, 0, 0, 1]


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"cluster": "state * year"}, "write a:b"),
        ({"cluster": "state:yaer"}, "no column 'yaer'"),
        ({"cluster": "state:"}, "Cannot read"),
        ({"weights": "1/2"}, "needs a column"),
        ({"weights": "open(w)"}, "not allowed"),
        ({"treatment": "d * x"}, "needs a condition"),
    ],
)
def test_a_fault_names_its_field(fields, words):
    with pytest.raises(InputError, match=words) as caught:
        design_of(**fields)
    assert caught.value.field in fields


def test_the_columns_behind_a_field():
    table = table_from_columns(DATA, LIMITS)
    assert columns_read("a:b", "cluster", table) == ["a:b"]
    assert columns_read("state:floor(`year` / 5)", "cluster", table) == ["state", "year"]
