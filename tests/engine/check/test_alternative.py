import pytest

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.check.alternative import alternative
from quantinfer.engine.data import table_from_arrays
from quantinfer.engine.jobs import job
from tests.engine.cases import clustered_columns


@pytest.mark.parametrize(
    ("clusters", "fields", "words"),
    [
        (10, {"method": "fit", "formula": "y ~ d"}, 'method "crk"'),
        (10, {"method": "crk", "formula": "y ~ 1", "treatment": "treated"}, 'method "placebo"'),
        (4, {"method": "fit", "formula": "y ~ treated"}, "No other test"),
        (
            60,
            {"method": "permutation", "formula": "y ~ treated"},
            'method "wild_bootstrap", hypothesis "constant_effect"',
        ),
    ],
)
def test_the_alternative_suits_the_data_and_tests_the_same_hypothesis(clusters, fields, words):
    spec = parse_spec(fields | {"cluster": "cluster", "check": True})
    table = table_from_arrays(clustered_columns(clusters, 60))
    assert words in alternative(job.validate(spec, table, Limits()).plan.null_job, Limits())
