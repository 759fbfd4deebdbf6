import numpy as np
import pytest
from scipy import special

from quantinfer.engine.stats.logit import fit_index
from tests.engine.estimators.surveys import slow_index

K, N, G = 4, 200, 5
each_link = pytest.mark.parametrize("link", ["probit", "logit"])
each_model = pytest.mark.parametrize("grouped", [False, True])


def samples(grouped):
    """Return terms, outcomes, weights of which some are zero, and the fixed effects."""
    rng = np.random.default_rng(0)
    x, groups = rng.normal(size=(K, 3, N)), rng.integers(G, size=(K, N))
    outcome = 0.7 * x[:, 1] + 0.2 * groups - 0.4 > rng.normal(size=(K, N))
    weights = rng.uniform(0.5, 2, (K, N)) * (rng.random((K, N)) > 0.2)
    if grouped:
        return x, outcome, weights, groups
    x[:, 0] = 1.0
    return x, outcome, weights, None


def fit(x, outcome, weights, groups, link, like=None, which=slice(None)):
    effects = () if groups is None else (groups[which], G)
    return fit_index(x[which], outcome[which], weights[which], link, like, *effects)


def slow(x, outcome, weights, groups, link, k, rows):
    design = x[k].T if groups is None else np.hstack([x[k].T, np.eye(G)[groups[k]]])
    return slow_index(design[rows], outcome[k, rows], weights[k, rows], link)


@each_link
@each_model
def test_each_index_is_that_of_iterated_least_squares_from_any_start(link, grouped):
    data = samples(grouped)
    cold = fit(*data, link)
    wrong = cold._replace(coefficients=-8 * cold.coefficients)
    for k, live in enumerate(data[2] > 0):
        expected = slow(*data, link, k, live)
        for found in (cold, fit(*data, link, cold), fit(*data, link, wrong)):
            assert found.values[k, live] == pytest.approx(expected, abs=1e-8)


@each_link
@each_model
def test_a_sample_does_not_depend_on_a_separated_or_empty_one_beside_it(link, grouped):
    x, outcome, weights, _ = data = samples(grouped)
    outcome[1], weights[2] = x[1, 1] > 0, 0.0
    like = fit(*data, link, which=[0])
    together = fit(*data, link, like).values
    for k in (0, 1, 3):
        alone = fit(*data, link, like, [k]).values[0]
        assert together[k] == pytest.approx(alone, abs=1e-12)


@each_link
@each_model
def test_complete_separation_makes_every_row_certain(link, grouped):
    x, _, weights, groups = samples(grouped)
    outcome, live = x[:, 1] + x[:, 2] > 0.3, weights > 0
    found = fit(x, outcome, weights, groups, link).values
    assert (found == np.where(outcome, np.inf, -np.inf))[live].all()


@each_link
@each_model
@pytest.mark.parametrize("started", [False, True])
def test_a_dummy_with_one_outcome_is_certain_and_leaves_the_rest_their_own_fit(
    link, grouped, started
):
    x, outcome, weights, _ = data = samples(grouped)
    x[:, 2] = marked = np.arange(N) < 20
    like = fit(*data, link) if started else None
    outcome[:, marked] = True
    found = fit(*data, link, like).values
    for k, live in enumerate(weights > 0):
        assert (found[k, live & marked] == np.inf).all()
        rest = live & ~marked
        assert found[k, rest] == pytest.approx(slow(*data, link, k, rest), abs=1e-7)


@each_link
def test_a_start_that_was_separated_finds_its_way_back(link):
    x, _, weights, _ = data = samples(False)
    like = fit(x, x[:, 1] > 0, weights, None, link)
    live = weights > 0
    assert fit(*data, link, like).values[live] == pytest.approx(fit(*data, link).values[live])


@each_link
def test_a_fixed_effect_with_one_outcome_is_certain_and_informs_nothing(link):
    _, outcome, weights, groups = data = samples(True)
    outcome[groups == 2] = False
    found, rest = fit(*data, link).values[0], (weights[0] > 0) & (groups[0] != 2)
    assert (found[groups[0] == 2] == -np.inf).all()
    assert found[rest] == pytest.approx(slow(*data, link, 0, rest), abs=1e-8)


@each_link
def test_an_outlier_on_its_own_side_and_a_repeated_term_change_nothing(link):
    x, outcome, weights, _ = samples(False)
    weights[:, 0] = 0.0
    expected = fit(x, outcome, weights, None, link).values
    x[:, 1, 0], outcome[:, 0], weights[:, 0] = 1e4, True, 1.0
    found = fit(np.hstack([x, 3 * x[:, 1:2]]), outcome, weights, None, link).values
    live = weights[:, 1:] > 0
    assert found[:, 1:][live] == pytest.approx(expected[:, 1:][live], abs=1e-7)
    assert (special.expit(found[:, 0]) == 1).all()
