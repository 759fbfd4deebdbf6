"""The corrected gradients, through `wild_bootstrap`."""

import numpy as np
import pytest
from scipy import optimize, stats

import quantinfer
from quantinfer.engine.inference.multipliers import multipliers
from quantinfer.reports import figures
from tests.requirements import shared_data


def states():
    rng = np.random.default_rng(3)
    state, year = np.divmod(np.arange(168), 7)
    x = rng.normal(size=168)
    y = 0.2 * x + rng.normal(size=24)[state] + rng.normal(size=7)[year] + rng.normal(size=168)
    return {"y": y, "x": x, "state": state, "year": year}


def bootstrap(data, **fields):
    spec = {"method": "wild_bootstrap", "cluster": "state", "draws": 39, "seed": 1} | fields
    return quantinfer.run(data, spec, progress=False)


def errors(result, term="x"):
    return [row.std_error for row in result.estimates if row.term == term]


def test_draws_match_the_linear_program_with_dual_values_and_unperturbed_effects():
    data, tau = states(), 0.23
    y, x = data["y"], data["x"]
    clusters = np.eye(24)[data["state"]]
    effects = np.column_stack([clusters, np.eye(7)[data["year"]][:, 1:]])
    design = np.column_stack([x, effects])

    def solve(linear):
        pulls = np.append(linear, np.zeros(30))
        return optimize.linprog(-y, A_eq=design.T, b_eq=pulls, bounds=(tau - 1, tau))

    within = x - effects @ np.linalg.lstsq(effects, x)[0]
    parts = clusters * within[:, None]
    fitted = design @ np.linalg.lstsq(design, parts)[0]
    leverage = (fitted**2).sum(axis=0) / (parts**2).sum(axis=0)
    gradients = solve(0.0).x @ parts / np.sqrt(1 - leverage)
    draws = [-solve(g).eqlin.marginals[0] for g in multipliers("mammen", 1, 0, 39, 24) @ gradients]
    result = bootstrap(data, formula="y ~ x | state + year", quantiles=[tau])
    assert errors(result) == pytest.approx([np.std(draws, ddof=1)], rel=1e-6)


def test_a_factor_among_the_regressors_is_a_fixed_effect_that_keeps_its_own_errors():
    absorbed = bootstrap(states(), formula="y ~ x | state + year", quantiles=[0.23])
    written = bootstrap(states(), formula="y ~ x + C(state) + C(year)", quantiles=[0.23])
    assert errors(written) == pytest.approx(errors(absorbed), rel=1e-6)
    assert written.warnings == absorbed.warnings
    assert 0.1 < errors(written, "C(year)[T.3]")[0] < 1


def test_the_mirror_image_has_the_same_errors():
    data, fields = states(), {"formula": "y ~ x | state", "multipliers": "rademacher"}
    low = bootstrap(data, **fields, quantiles=[0.1])
    high = bootstrap(data | {"y": -data["y"]}, **fields, quantiles=[0.9])
    assert errors(low) == pytest.approx(errors(high), rel=1e-6)


def test_an_interval_that_the_data_do_not_bound_is_null():
    data = states() | {"x": (np.arange(168) % 7 == 0) * 1.0}
    fields = {"draws": 199, "cluster": None, "multipliers": "normal"}
    result = bootstrap(data, formula="y ~ x", quantiles=[0.02, 0.5], **fields)
    low, middle = (row for row in result.estimates if row.term == "x")
    assert (low.ci_lower, low.ci_upper, low.std_error) == (None, None, None)
    assert middle.band_lower <= middle.ci_lower < middle.estimate
    assert result.tests[1].p_value == 1
    assert "(-∞, ∞)" in result.summary()
    (axes,) = figures.draw(result).axes
    assert sorted(arrow.xy for arrow in axes.texts) == [(0.02, 0), (0.02, 1)]
    assert "unbounded_draws" in {notice.code for notice in result.warnings}


@pytest.mark.parametrize("seed", range(3))
def test_a_binary_outcome_is_rejected_firmly_whatever_the_seed(seed):
    path = shared_data("thornton_hiv.dta")
    result = bootstrap(path, formula="got ~ any", cluster="villnum", draws=199, seed=seed)
    assert result.tests[0].p_value <= 0.01
    ends = [
        end for row in result.estimates for end in (row.ci_lower, row.ci_upper) if end is not None
    ]
    assert ends
    assert max(map(abs, ends)) <= 2
    assert any("binary" in notice.message for notice in result.warnings)


def test_a_rating_gets_intervals_on_its_own_scale():
    result = bootstrap(shared_data("Nurses.sav"), formula="stress ~ expcon", cluster="hospital")
    # Where the rating is so tied that no draw moves, there is no interval.
    bounded = [row for row in result.estimates if row.std_error is not None]
    assert sum(row.term == "expcon" for row in bounded) > len(result.quantiles) / 2
    assert all(0 < row.ci_upper - row.ci_lower <= 6 for row in bounded)


@pytest.mark.parametrize(
    "fields", [{"draws": 399}, {"method": "fit", "standard_errors": "rank", "draws": None}]
)
def test_fixed_effects_do_not_hide_unequal_spreads(fields):
    block, x = np.arange(4000) // 1000, np.arange(4000) % 4 == 0
    y = np.where(x, 0.25, 1) * stats.norm.ppf((np.arange(4000) * 0.6180339887 + 0.3) % 1)
    spec = {"method": "wild_bootstrap", "quantiles": [0.5], "seed": 0} | fields
    spec = {name: value for name, value in spec.items() if value is not None}
    data = {"y": y + block, "x": 1.0 * x, "block": block}
    result = quantinfer.run(data, spec | {"formula": "y ~ x | block"}, progress=False)
    # That of a difference of two medians. Plain means within the blocks give 0.8 of it.
    assert errors(result) == pytest.approx([np.sqrt(np.pi / 2 * (1 / 3000 + 1 / 16000))], rel=0.1)
