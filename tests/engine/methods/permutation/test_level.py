"""Ordinary data on which the paper's algorithm rejects too often."""

from itertools import combinations, product

import numpy as np
import pytest

from quantinfer.api_schemas.warnings import doubts
from tests.engine.methods.permutation import reference
from tests.engine.methods.permutation.test_permutation import QUANTILES, codes, experiment, run


def strata(rng):
    site = np.arange(400) // 200
    d = np.concatenate([rng.permutation(200) < count for count in (60, 140)]) * 1.0
    return {"y": rng.normal(size=400) + 3 * site + d, "d": d, "site": site}


def bimodal(rng):
    d = rng.permutation(400) % 2 * 1.0
    return {"y": rng.normal(size=400) + 8 * (rng.random(400) < 0.45) + d, "d": d}


@pytest.mark.parametrize(
    ("draw", "fields"), [(strata, {"strata": "site"}), (bimodal, {"test": "koenker_xiao"})]
)
def test_the_level_holds_where_the_paper_s_does_not(draw, fields):
    rng, rejected = np.random.default_rng(0), np.zeros(2)
    for seed in range(150):
        data = draw(rng)
        found = [run(data, as_published=p, draws=39, seed=seed, **fields) for p in (False, True)]
        rejected += [each.tests[0].reject for each in found]
    # A test of level 5% rejects more than 16 of 150 once in 700 times.
    assert rejected[0] <= 16 < rejected[1]


def test_strata_are_balanced_and_the_estimates_are_said_to_be_confounded():
    data = strata(np.random.default_rng(0))
    ours, paper = (run(data, strata="site", as_published=p, draws=39) for p in (False, True))
    assert ours.details["shift"] == pytest.approx(1, abs=0.4)
    assert ours.estimates == paper.estimates
    assert codes(ours) == codes(paper) == {"strata_not_controlled"}
    assert doubts(paper.warnings)
    assert not doubts(ours.warnings)
    stretched = data | {"y": data["y"] * (1 + data["d"])}
    assert run(stretched, strata="site", draws=99).tests[0].reject


@pytest.mark.parametrize("formula", ["y ~ d + x", "y ~ d + x | half"])
def test_each_permutation_is_fitted_with_its_own_balancing_weights(formula):
    rng = np.random.default_rng(1)
    cluster = np.arange(6).repeat(9)
    site, half, (x, noise) = cluster // 3, np.arange(54) % 2, rng.normal(size=(2, 54))
    d, base = np.isin(cluster, [0, 3, 4]) * 1.0, rng.uniform(0.5, 2, 54)
    y, share = x + site + (1 + d) * noise, np.array([1, 2])[site] / 3
    controls = np.column_stack([np.eye(2)[half] if "|" in formula else np.ones(54), x])

    def weights(arms):
        return base * np.where(arms, 1 - share, share)

    net = y - sorted(reference.effects(y, d, controls, weights(d), QUANTILES))[1] * d
    errors = reference.residuals(net, controls, weights(d))

    def statistic(arms):
        phi = reference.density(errors, arms, weights(arms), QUANTILES)
        process = phi * reference.effects(net, arms, controls, weights(arms), QUANTILES)
        return np.abs(reference.transform(process, phi, QUANTILES)).max()

    chosen = product(range(3), combinations(range(3, 6), 2))
    permuted = sorted(statistic(np.isin(cluster, [one, *two]) * 1.0) for one, two in chosen)
    data = {"y": y, "d": d, "x": x, "w": base, "g": cluster, "site": site, "half": half}
    fields = {"weights": "w", "cluster": "g", "strata": "site", "direction": "up", "alpha": 0.4}
    test = run(data, formula=formula, quantiles=QUANTILES, **fields).tests[0]
    assert test.critical_value / test.statistic == pytest.approx(permuted[-4] / statistic(d))


def test_the_limit_law_gives_way_only_where_the_permutations_refute_it():
    smooth, peaked = experiment(400), bimodal(np.random.default_rng(0))
    kept, paper = (run(smooth, test="koenker_xiao", as_published=p) for p in (False, True))
    assert kept.tests == paper.tests
    assert not kept.warnings
    replaced = run(peaked, test="koenker_xiao")
    assert codes(replaced) == {"limit_law_replaced"}
    assert replaced.tests[0].p_value == run(peaked, direction="up").tests[0].p_value


def test_a_mass_point_gives_the_constant_exactly():
    data = experiment(400)
    data["y"] = np.where(data["x"] > -0.4, np.exp(data["y"] - data["d"]), 0.0) + 2.5 * data["d"]
    ours, paper = (run(data, as_published=p, draws=39) for p in (False, True))
    assert ours.details["shift"] == 2.5 != paper.details["shift"]
    assert doubts(paper.warnings)
    assert not doubts(ours.warnings)


def test_pairs_as_fixed_effects_are_said_to_cost_power():
    data = experiment() | {"d": np.arange(120) % 2, "pair": np.arange(120) // 2}
    assert codes(run(data, formula="y ~ d | pair", strata="pair", draws=19)) == {"little_power"}
    assert not run(data, strata="pair", draws=19).warnings
