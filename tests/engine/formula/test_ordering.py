import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from quantinfer.engine.data import Labels
from quantinfer.engine.formula.ordering import sorted_positions

# Neighbouring floats, both zeros and the extremes, which leading bits cannot tell apart.
CLOSE = [0.0, -0.0, 5e-324, -5e-324, 1.0, 1 + 2e-16, 1 + 4e-16, -1.0, -1 - 2e-16, 1.7e308, -1.7e308]
OUTCOMES = st.sampled_from(CLOSE) | st.floats(allow_nan=False, allow_infinity=False)
ROWS = st.lists(st.tuples(st.integers(0, 3), OUTCOMES, st.integers(0, 1)), min_size=1, max_size=80)


def labels(ids):
    names, codes = np.unique(ids, return_inverse=True)
    return Labels(codes, names.astype(str).tolist())


@given(ROWS, st.booleans(), st.booleans())
def test_is_a_stable_sort_on_all_the_keys(rows, clustered, with_outcome):
    ids, outcome, other = map(np.array, zip(*rows, strict=True))
    found = sorted_positions(
        len(rows),
        labels(ids) if clustered else None,
        outcome if with_outcome else None,
        lambda ties: [other[ties]],
    )
    assert found.tolist() == np.lexsort([other, outcome * with_outcome, ids * clustered]).tolist()


@pytest.mark.parametrize("origin", [0, 1e9])
@pytest.mark.parametrize("n_clusters", [2, 100_000])
def test_few_rows_are_compared_in_full_whatever_the_origin_and_tails(origin, n_clusters):
    rng = np.random.default_rng(0)
    outcome = origin + rng.standard_cauchy(300_000)
    clusters = labels(rng.integers(n_clusters, size=outcome.size))
    compared = []
    found = sorted_positions(outcome.size, clusters, outcome, lambda t: compared.extend(t) or [])
    assert np.array_equal(found, np.lexsort([outcome, clusters.codes]))
    assert len(compared) < outcome.size / 50
