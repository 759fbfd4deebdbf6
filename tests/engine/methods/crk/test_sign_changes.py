import itertools

import numpy as np
import pytest
from scipy import stats

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.engine.inference.permutations import choose_matchings
from quantinfer.engine.methods.crk import sign_changes, tails
from tests.engine.inference.few_clusters import reference
from tests.engine.inference.few_clusters.reference import codes, run, submit, supplied


def numbers(result):
    test, constant = result.tests[0], result.details["constant_effect"]
    ends = [end for row in result.estimates for end in (row.ci_lower, row.ci_upper)]
    return [test.p_value, test.critical_value or 0, constant["ci_lower"] or 0, *ends]


@pytest.mark.parametrize("margin", [sign_changes.MARGIN, 0.0])
@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("fields", [{}, {"draws": 2500}, {"treatment": "d", "matchings": 40}])
def test_brackets_change_nothing(monkeypatch, margin, tied, fields):
    """With no margin the brackets miss, and the second pass must find the same values."""
    curves = np.random.default_rng(0).normal(size=(15, 3))
    data, source = supplied(curves.round() / 10 if tied else curves, d=np.arange(15) < 7)
    whole = run("crk", data, **source, **fields)
    bracket, used = sign_changes._bracket, []

    def narrowed(test, wanted):
        used.append(wanted if used else margin)
        return bracket(test, used[-1])

    monkeypatch.setattr(sign_changes, "HELD_WHOLE", 0)
    monkeypatch.setattr(sign_changes, "_bracket", narrowed)
    sifted = run("crk", data, 1000, **source, **fields)
    np.testing.assert_allclose(numbers(sifted), numbers(whole), atol=1e-12)
    assert sifted.details["distribution"] == whole.details["distribution"]
    if not tied:
        assert (len(used) > 1) == (margin == 0)


def test_select_is_the_order_statistic_or_nothing():
    rng, found = np.random.default_rng(1), 0
    for _ in range(200):
        block = rng.integers(0, 9, (2, 30)).astype(float)
        low, high = np.sort(rng.integers(0, 9, (2, 2)), axis=0).astype(float)
        bounds, rank = tails.Bracket(low, high, 1e-9), rng.integers(30)
        parts = [tails.sift(piece, rank, bounds) for piece in np.split(block, [7, 20], axis=1)]
        selected, expected = tails.select(tails.merge(parts), rank, bounds), np.sort(block)[:, rank]
        if ((low <= expected) & (expected <= high)).all():
            np.testing.assert_array_equal(selected, expected)
            found += 1
        else:
            assert selected is None
    assert found > 20


def test_random_signs_are_fair_and_independent():
    signs = sign_changes.sign_vectors(70, 0, 20_000, seed=3)
    assert (signs[:, 0] == 1).all()
    np.testing.assert_array_equal(signs[:, 77:99], sign_changes.sign_vectors(70, 77, 99, seed=3))
    assert np.abs(signs.mean(axis=1)).max() < 4.5 / np.sqrt(20_000)
    assert np.abs(signs @ signs.T / 20_000 - np.eye(70)).max() < 5 / np.sqrt(20_000)


def test_sampled_signs_approach_the_enumeration():
    data, fields = supplied(np.random.default_rng(2).normal(0.2, 1, (15, 3)))
    exact, sampled = (
        run("crk", data, alternative="greater", draws=draws, **fields) for draws in (2**15, 9999)
    )
    p_value = exact.tests[0].p_value
    assert abs(sampled.tests[0].p_value - p_value) < 4 * np.sqrt(p_value * (1 - p_value) / 9999)
    assert (exact.details["enumerated"], sampled.details["sign_changes"]) == (True, 10_000)


def test_too_few_draws_for_the_level():
    data, fields = supplied(np.arange(1.0, 41).reshape(40, 1))
    result = run("crk", data, draws=9, **fields)
    assert result.tests[0].p_value == result.details["smallest_p_value"] == 0.2
    assert codes(result) == {"level_unreachable"}


@pytest.mark.parametrize(("n_treated", "n_control"), [(3, 5), (5, 3)])
def test_matchings_are_distinct_and_uniform(n_treated, n_control):
    seen = dict.fromkeys(map(tuple, choose_matchings(n_treated, n_control, 60, 0)), 0)
    assert len(seen) == 60
    for matching in seen:
        for j, k in itertools.combinations(matching, 2):
            assert j // n_control != k // n_control
            assert j % n_control != k % n_control
    for seed in range(200):
        drawn = set(map(tuple, choose_matchings(n_treated, n_control, 6, seed)))
        assert len(drawn) == 6
        for matching in drawn:
            seen[matching] += 1
    assert stats.chisquare(list(seen.values())).pvalue > 0.001


def test_a_test_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(reference, "LIMITS", Limits(max_job_memory_bytes=2**30))
    data, fields = supplied(np.random.default_rng(3).normal(size=(40, 99)), d=np.arange(40) < 20)
    with pytest.raises(InputError, match="fewer matchings"):
        submit("crk", data, treatment="d", **fields)
    assert submit("crk", data, treatment="d", matchings=100, **fields).sizes.n_matchings == 100
