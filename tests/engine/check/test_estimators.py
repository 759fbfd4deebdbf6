"""Outcomes drawn for the other estimators resemble the data, and make their null true."""

import numpy as np
import pytest
from scipy import stats

import quantinfer
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.api_schemas.specs.processes import Observational
from quantinfer.engine.check.outcomes import fit_outcomes
from quantinfer.engine.data import table_from_arrays
from quantinfer.engine.jobs import job
from quantinfer.engine.simulation.observational import ObservationalSampler
from tests.engine.cases import pairings
from tests.engine.check.test_check import run, warning
from tests.engine.test_rules import in_units, outcome_columns

FIT = {"method": "fit", "quantiles": [0.5]}
IV = FIT | {"formula": "y ~ x1 | d ~ z1"}
CHOSEN = {"assignment": "chosen", "endogeneity": 0.8, "effect": 2.0}


def observed(seed=0, **fields):
    process = Observational(name="observational", **{"clusters": 4000} | fields)
    return ObservationalSampler(process).columns(np.random.default_rng(seed))


def drawn(columns, fields, count=20):
    """Return outcomes and endogenous terms in the rows' own order, and the spec's new fields."""
    spec = parse_spec(fields | {"check": True})
    plan, rng = (
        job.validate(spec, table_from_arrays(columns), Limits()).plan,
        np.random.default_rng(1),
    )
    outcomes, changes = fit_outcomes(spec, plan.design, plan.layout, rng)
    back = np.argsort(plan.design.source_rows)
    pairs = zip(*(outcomes.draw(rng) for _ in range(count)), strict=True)
    return *(None if each[0] is None else np.array(each)[:, back] for each in pairs), changes


def net(values, *controls):
    x = np.column_stack([np.ones(values.shape[-1]), *controls])
    return values - np.linalg.lstsq(x, values.T)[0].T @ x.T


def correlation(first, second):
    return np.corrcoef(first.ravel(), second.ravel())[0, 1]


def strength(d, columns, instruments):
    """The first stage's F statistic."""
    whole, left = (
        np.square(net(d, columns["x1"], *each)).sum(axis=-1) for each in ([], instruments)
    )
    return (whole - left) / len(instruments) / (left / (d.shape[-1] - 2 - len(instruments)))


@pytest.mark.parametrize("choice", ["binary", "continuous"])
@pytest.mark.parametrize("hypothesis", ["no_effect", "exogeneity"])
def test_the_term_is_as_endogenous_as_it_was_and_has_no_effect(choice, hypothesis):
    columns = observed(choice=choice, **CHOSEN)
    x, z, errors = columns["x1"], columns["z1"], columns["y"] - 2 * columns["d"]
    y, d, _ = drawn(columns, IV | {"hypothesis": hypothesis})
    expected = correlation(net(errors, x), net(columns["d"], x, z)) * (hypothesis == "no_effect")
    assert correlation(net(y, x), net(d, x, z)) == pytest.approx(expected, abs=0.05)
    assert correlation(net(y, x), np.tile(z, 20)) == pytest.approx(0, abs=0.015)
    assert stats.ks_2samp(d.ravel(), columns["d"]).statistic < 0.01


@pytest.mark.parametrize("choice", ["binary", "continuous"])
@pytest.mark.parametrize("share", [0.5, 0.02])
def test_the_instruments_are_as_strong_as_they_were(choice, share):
    columns = observed(clusters=1000, choice=choice, strength=share, instruments=4, **CHOSEN)
    instruments = [columns[f"z{k}"] for k in range(1, 5)]
    d = drawn(columns, FIT | {"formula": "y ~ x1 | d ~ z1 + z2 + z3 + z4"}, 400)[1]
    expected = strength(columns["d"], columns, instruments)
    assert strength(d, columns, instruments).mean() == pytest.approx(expected, rel=0.08)


def test_the_term_keeps_its_dependence_within_clusters():
    columns = observed(clusters=400, size=10, correlation=0.6, instruments_by="cluster", **CHOSEN)
    d = drawn(columns, IV | {"cluster": "cluster", "null": 2.0})[1]

    def neighbours(values):
        rows = net(values, columns["z1"]).reshape(-1, 10)
        return correlation(rows[:, 1:], rows[:, :-1])

    assert neighbours(d) == pytest.approx(neighbours(columns["d"]), abs=0.05)
    whole = columns | {"d": columns["d"][::10].repeat(10)}
    d = drawn(whole, IV | {"cluster": "cluster"})[1]
    assert not np.ptp(d.reshape(-1, 10), axis=1).any()
    assert np.ptp(d, axis=0).any()


def test_many_weak_instruments_are_caught():
    """Over 400 such datasets the test rejects about 45%."""
    fields = {"assignment": "chosen", "choice": "continuous", "endogeneity": 0.9}
    columns = observed(clusters=500, strength=0.02, instruments=8, **fields)
    formula = f"y ~ x1 | d ~ {' + '.join(f'z{k}' for k in range(1, 9))}"
    assert "weak_instrument_wald" in warning(run(columns, FIT | {"formula": formula}, 40))


@pytest.mark.parametrize(
    "fields",
    [
        {"formula": "y ~ x | log(1 + d) ~ z", "target": "log(1+d)"},
        {"formula": "y ~ I(x > 0 | a > 0) | half | C(d) ~ i.z#c.w", "restrictions": ["d = 1"]},
        {"formula": "`y|~` ~ x | `d|~` ~ z + `z|~`", "target": "x"},
    ],
    ids=lambda fields: fields["formula"],
)
def test_the_term_may_be_written_in_any_way(fields):
    columns = pairings.COLUMNS
    odd = {"y|~": columns["y"], "d|~": columns["d"], "z|~": columns["z2"]}
    found = run(columns | odd, FIT | fields, 2)
    assert found.level_check.replications == 2


def test_a_term_with_a_second_role_cannot_be_drawn():
    with pytest.raises(quantinfer.InputError, match="needs a column of its own"):
        run(pairings.COLUMNS, FIT | {"formula": "y ~ x | d ~ z", "weights": "1 + d"})


def test_a_grid_moves_with_the_effect():
    changes = drawn(observed(**CHOSEN), IV | {"grid": [1.0, 2.0, 3.0], "null": 2.0})[2]
    assert changes == {"grid": pytest.approx([-1, 0, 1], abs=0.1), "null": 0}


@pytest.mark.parametrize("point", [0.5, "upper", None])
def test_a_censored_outcome_is_as_censored_and_as_steep(point):
    columns = observed(clusters=400, size=10, correlation=0.4, censored_above=0.5, effect=1.0)
    columns["d"] += 100
    fields = {"formula": "y ~ d + x1", "estimator": "censored", "censored_above": point}
    y = drawn(columns, FIT | fields | {"cluster": "cluster"})[0]
    assert y.max() == 0.5
    for arm in (100, 101):
        share = np.mean(y[:, columns["d"] == arm] == 0.5)
        assert share == pytest.approx(np.mean(columns["y"] == 0.5), abs=0.02)
    # Far below the point the outcome is the process's own: x plus a standard normal.
    low = columns["x1"] < -1.2
    middle = np.median(y[:, low] - columns["x1"][low])
    assert middle == pytest.approx(0.5, abs=0.15)
    signs = (y - columns["x1"] < np.where(low, middle, np.nan)).reshape(-1, 10)
    both = np.tile(low, 20).reshape(-1, 10)
    both = both[:, 1:] & both[:, :-1]
    assert correlation(signs[:, 1:][both], signs[:, :-1][both]) > 0.15


@pytest.mark.parametrize("estimator", ["rif", "reweighted"])
@pytest.mark.parametrize("target", ["d", "Intercept"])
def test_a_marginal_estimator_is_centred_on_the_stated_null(estimator, target):
    columns = observed(clusters=2000, effect=2.0)
    # Neither a line nor a logit balances x1 between these arms.
    chosen = np.random.default_rng(1).random(2000) < np.where(np.abs(columns["x1"]) < 0.7, 0.8, 0.2)
    columns |= {"d": 1.0 * chosen, "y": columns["y"] + 2 * (chosen - columns["d"])}
    spec = FIT | {"formula": "y ~ d + x1", "estimator": estimator, "target": target}
    spec |= {"quantiles": [0.2]}
    y, _, changes = drawn(columns, spec, 30)
    assert correlation(net(y, columns["d"]), np.tile(columns["x1"], 30)) > 0.6
    runs = (quantinfer.run(columns | {"y": each}, spec, progress=False) for each in y)
    found = [row.estimate for result in runs for row in result.estimates if row.term == target]
    assert abs(changes["null"][0]) > 0.2
    assert np.mean(found) == pytest.approx(changes["null"][0], abs=0.05)


@pytest.mark.parametrize("model", list(pairings.MODELS)[1:])
def test_a_huge_effect_does_not_leak_into_the_count(model):
    columns = pairings.COLUMNS
    y = columns["y"] + 3 * columns["d" if model == "instrumental" else "a"]
    spec = pairings.spec_of(model, "fit") | {"quantiles": [0.4], "censored_above": None}
    found = run(columns | {"y": y}, spec | {"trim": 0.0}, 30)
    assert found.tests[0].reject
    assert found.level_check.rejection_rate <= 0.2


@pytest.mark.parametrize("model", ["instrumental", "censored", "rif", "reweighted"])
def test_row_order_and_units_change_no_replication(model):
    (case,) = (case for case in pairings.CASES if case.name == f"{model}, fit")
    order = np.random.default_rng(0).permutation(case.columns["y"].size)
    changed = case.columns | {name: (case.columns[name] + 7) / 64 for name in case.regressors}
    changed |= {name: (case.columns[name] + 7) * 64 for name in outcome_columns(case)}

    def p_values(columns, fields):
        spec = parse_spec(fields | {"check": True, "check_replications": 3, "seed": 1})
        prepared = job.prepare(spec, table_from_arrays(columns), Limits())
        return job.chunk(prepared, 0, prepared.work.total)["level_check"]

    shuffled = {name: values[order] for name, values in changed.items()}
    found = p_values(shuffled, in_units(case.spec, 64, 7))
    assert found == pytest.approx(p_values(case.columns, case.spec), rel=1e-6)


def test_a_check_that_is_left_to_us_counts_the_estimator_s_steps():
    table, limits = table_from_arrays(pairings.COLUMNS), Limits(max_auto_check_seconds=5)

    def is_checked(formula):
        spec = parse_spec({"method": "fit", "formula": formula, "check": "auto"})
        return job.prepare(spec, table, limits).state.replications is not None

    assert is_checked("y ~ d + x")
    assert not is_checked("y ~ x | d ~ z")
