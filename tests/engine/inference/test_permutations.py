from itertools import combinations
from math import comb

import numpy as np
import pytest
from scipy import stats

from quantinfer.engine.inference.permutations import choose_within, ranked_subsets


@pytest.mark.parametrize(("size", "count"), [(7, 3), (7, 5), (6, 3), (40, 1), (40, 39), (4, 0)])
def test_ranks_list_every_subset_once(size, count):
    listed = [
        tuple(np.flatnonzero(row))
        for row in ranked_subsets(size, count, np.arange(comb(size, count)))
    ]
    assert listed[0] == tuple(range(count))
    assert sorted(listed) == list(combinations(range(size), count))


def test_choices_within_strata_are_uniform():
    strata = np.array([2, 0, 1, 0, 2, 0, 3, 0, 1, 2, 4, 4])
    counts = np.array([2, 0, 1, 1, 2])
    chosen = choose_within(np.random.default_rng(0).random((9000, strata.size)), strata, counts)
    assert np.all(chosen @ np.eye(5)[strata] == counts[None])
    frequencies = np.unique(chosen, axis=0, return_counts=True)[1]
    assert frequencies.size == comb(4, 2) * 3
    assert stats.chisquare(frequencies).pvalue > 1e-3
