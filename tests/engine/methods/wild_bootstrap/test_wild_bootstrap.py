from functools import cache

import numpy as np
import pytest
from scipy import optimize, stats

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine import solver
from quantinfer.engine.data import read_table, table_from_arrays
from quantinfer.engine.inference.multipliers import multipliers
from quantinfer.engine.jobs import job
from tests.requirements import shared_data

QUANTILES = [0.31, 0.52, 0.73]
DRAWS, CLUSTERS = 59, 24
TERMS = ["Intercept", "x", "z"]


def columns():
    rng = np.random.default_rng(1)
    cluster = np.arange(CLUSTERS).repeat(rng.integers(3, 8, CLUSTERS))
    x, z, noise = rng.normal(size=(3, cluster.size))
    y = 50 + 0.2 * x + 0.1 * z + 0.5 * rng.normal(size=CLUSTERS)[cluster] + noise
    return {"y": y, "x": x, "z": z, "w": rng.uniform(0.5, 2, y.size), "cluster": cluster}


def run(data=None, **fields):
    spec = {"method": "wild_bootstrap", "formula": "y ~ x + z", "cluster": "cluster"}
    spec |= {"as_published": True}
    spec |= {"quantiles": QUANTILES, "draws": DRAWS, "seed": 3, "alpha": 0.1} | fields
    return job.run(parse_spec(spec), table_from_arrays(data or columns()))


def table(result, name):
    return np.array([getattr(row, name) for row in result.estimates]).reshape(3, -1).T


def codes(result):
    return {notice.code for notice in result.warnings}


def regression_quantile(x, y, tau):
    """The dual linear program, whose multipliers are the coefficients."""
    solution = optimize.linprog(-y, A_eq=x.T, b_eq=np.zeros(x.shape[1]), bounds=(tau - 1, tau))
    return -solution.eqlin.marginals


@cache
def algorithm_3_2(quantiles=tuple(QUANTILES), weighted=False):
    """Estimates (T, p), deviations (B, T, p) and whether each draw reached the added row."""
    data = columns()
    cluster, median = data["cluster"], np.median(data["y"])
    w = data["w"] if weighted else np.ones(cluster.size)
    x = np.column_stack([np.ones(cluster.size), data["x"], data["z"]]) * w[:, None]
    y = (data["y"] - median) * w
    y_star = CLUSTERS * np.bincount(cluster).max() * np.abs(y).max()
    estimates = np.array([regression_quantile(x, y, tau) for tau in quantiles])
    deviations, reached = [], []
    for drawn in multipliers("mammen", 3, 0, DRAWS, CLUSTERS):
        for tau, beta in zip(quantiles, estimates, strict=True):
            x_star = -(drawn[cluster] * (tau - (y - x @ beta < -1e-9))) @ x / tau
            draw = regression_quantile(np.vstack([x, x_star]), np.append(y, y_star), tau)
            deviations.append(draw - beta)
            reached.append(y_star - x_star @ draw < 1e-6)
    deviations = np.reshape(deviations, (DRAWS, len(quantiles), 3))
    return estimates + np.array([median, 0, 0]), deviations, np.reshape(reached, (DRAWS, -1))


def check_test(test, statistic, draws):
    assert test.statistic == pytest.approx(statistic, rel=1e-8)
    assert test.p_value == (1 + np.count_nonzero(draws >= statistic)) / (DRAWS + 1)


def sixth_largest(values):
    """With 59 draws and a level of 0.1, five draws may be at least as large as a rejected one."""
    return np.sort(values, axis=0)[-6]


@pytest.mark.parametrize("weighted", [False, True])
def test_estimates_intervals_and_bands(weighted):
    estimates, deviations, _ = algorithm_3_2(weighted=weighted)
    result = run(weights="w" if weighted else None)
    errors = deviations.std(axis=0, ddof=1)
    band = sixth_largest(np.abs(deviations / errors).max(axis=1)) * errors
    expected = {
        "estimate": estimates,
        "std_error": errors,
        "ci_lower": estimates - sixth_largest(np.abs(deviations)),
        "ci_upper": estimates + sixth_largest(np.abs(deviations)),
        "band_lower": estimates - band,
        "band_upper": estimates + band,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(table(result, name), values, rtol=1e-8, err_msg=name)
    across = result.details["covariance_across_quantiles"]
    np.testing.assert_allclose(across, np.cov(deviations[:, :, 1].T), rtol=1e-8)
    np.testing.assert_allclose(result.details["covariance"][1], np.cov(deviations[:, 1].T), 1e-8)
    assert sum(result.details["distribution"]["counts"]) == DRAWS
    assert codes(result) == set()


def test_draws_that_reach_the_added_row_are_kept_and_counted():
    _, deviations, reached = algorithm_3_2((0.02, 0.5))
    result = run(quantiles=[0.02, 0.5])
    assert reached[:, 0].any()
    assert result.details["added_row"]["reached"] == reached.sum(axis=0).tolist()
    np.testing.assert_allclose(table(result, "std_error"), deviations.std(axis=0, ddof=1), 1e-7)
    (notice,) = [notice for notice in result.warnings if notice.code == "unbounded_draws"]
    assert notice.message.startswith("At quantile 0.02, ")


@pytest.mark.parametrize("weighting", ["bootstrap", "analytic", "none"])
@pytest.mark.parametrize("statistic", ["sup", "cramer_von_mises"])
def test_general_restrictions(weighting, statistic):
    estimates, deviations, _ = algorithm_3_2()
    restrictions = [
        {"terms": {"x": 1, "z": [-1, -2, -3]}, "null": [0.1, 0, -0.1]},
        {"terms": {"Intercept": 1}, "null": 50},
    ]
    result = run(restrictions=restrictions, weighting=weighting, statistic=statistic)
    analytic = {"method": "fit", "formula": "y ~ x + z", "cluster": "cluster", "as_published": True}
    analytic = job.run(
        parse_spec(analytic | {"quantiles": QUANTILES}), table_from_arrays(columns())
    )
    squares = np.empty((DRAWS + 1, 3))
    for t, null in enumerate([0.1, 0, -0.1]):
        matrix = np.array([[0, 1, -1 - t], [1, 0, 0]])
        omega = {
            "bootstrap": matrix @ np.cov(deviations[:, t].T) @ matrix.T,
            "analytic": matrix @ analytic.details["covariance"][t] @ matrix.T,
            "none": np.eye(2) / CLUSTERS,
        }[weighting]
        vectors = [matrix @ estimates[t] - [null, 50], *(deviations[:, t] @ matrix.T)]
        squares[:, t] = [vector @ np.linalg.solve(omega, vector) for vector in vectors]
        check_test(result.tests[1 + t], np.sqrt(squares[0, t]), np.sqrt(squares[1:, t]))
    values = np.sqrt(squares.max(axis=1)) if statistic == "sup" else squares.mean(axis=1)
    check_test(result.tests[0], values[0], values[1:])


@pytest.mark.parametrize(("alternative", "sign"), [("greater", 1), ("less", -1)])
def test_one_sided(alternative, sign):
    estimates, deviations, _ = algorithm_3_2()
    errors = deviations[:, :, 1].std(axis=0, ddof=1)
    observed, draws = sign * (estimates[:, 1] - 0.1) / errors, sign * deviations[:, :, 1] / errors
    result = run(alternative=alternative, null=0.1, pointwise="normal")
    check_test(result.tests[0], observed.max(), draws.max(axis=1))
    assert [test.p_value for test in result.tests[1:]] == pytest.approx(stats.norm.sf(observed))
    result = run(alternative=alternative, null=0.1, statistic="cramer_von_mises")
    check_test(result.tests[0], np.mean(observed.clip(0) ** 2), np.mean(draws.clip(0) ** 2, axis=1))


def test_constant_effect():
    estimates, deviations, _ = algorithm_3_2()
    draws = deviations[:, :, 1] - deviations[:, :, 1].mean(axis=1, keepdims=True)
    errors = draws.std(axis=0, ddof=1)
    observed = np.abs(estimates[:, 1] - estimates[:, 1].mean()) / errors
    (test,) = run(hypothesis="constant_effect").tests
    check_test(test, observed.max(), np.abs(draws / errors).max(axis=1))


def test_corollary_3_7():
    estimates, deviations, _ = algorithm_3_2()
    both = [{"terms": {"x": 1}}, {"terms": {"z": 1}}]
    result = run(quantiles=[0.52], restrictions=both, pointwise="normal", weighting="none")
    slopes, covariance = estimates[1, 1:], np.cov(deviations[:, 1, 1:].T)
    assert [test.name for test in result.tests] == ["pointwise_normal", "pointwise_bootstrap"]
    wald = slopes @ np.linalg.solve(covariance, slopes)
    assert result.tests[0].p_value == pytest.approx(stats.chi2.sf(wald, 2))
    widths = table(result, "ci_upper") - table(result, "estimate")
    np.testing.assert_allclose(widths, stats.norm.ppf(0.95) * table(result, "std_error"))


def test_joint_band():
    estimates, deviations, _ = algorithm_3_2()
    errors = deviations.std(axis=0, ddof=1)[:, 1:]
    critical = sixth_largest(np.abs(deviations[:, :, 1:] / errors).max(axis=(1, 2)))
    upper = table(run(joint_band=["x", "z"]), "band_upper")
    np.testing.assert_allclose(upper[:, 1:].astype(float), estimates[:, 1:] + critical * errors)
    assert set(upper[:, 0]) == {None}


def test_the_band_is_the_set_of_nulls_that_are_not_rejected():
    result = run()
    null, edge = table(result, "estimate")[:, 1], table(result, "band_upper")[0, 1]
    for step, rejected in ((-1e-6, False), (1e-6, True)):
        assert run(null=[edge + step, *null[1:]]).tests[0].reject == rejected


def test_without_clusters_each_row_is_one():
    data = columns()
    data["cluster"] = np.arange(data["y"].size)
    # Rows are then taken in another order, so the draws differ and only their law is the same.
    rows, named = (run(data, cluster=cluster, draws=1999) for cluster in (None, "cluster"))
    np.testing.assert_allclose(table(rows, "std_error"), table(named, "std_error"), rtol=0.15)
    assert rows.n_clusters is None


def test_the_origin_does_not_matter_with_dummies_for_an_intercept():
    data = columns()
    data["z"] = (data["z"] > 0).astype(float)
    data["other"] = 1 - data["z"]
    fields = {"formula": "y ~ 0 + x + z + other", "quantiles": [0.02, 0.5]}
    before, after = run(data, **fields), run(data | {"y": data["y"] + 1000}, **fields)
    assert before.details["added_row"]["reached"][0] > 0
    np.testing.assert_allclose(table(after, "std_error"), table(before, "std_error"), rtol=1e-7)
    np.testing.assert_allclose(
        table(after, "estimate") - table(before, "estimate"), [[0, 1e3, 1e3]] * 2, atol=1e-7
    )


def test_a_tied_quantile_is_left_out():
    data = columns()
    data["y"] = np.maximum(data["y"] - np.quantile(data["y"], 0.6), 0)
    data |= {name: (data[name] > 0).astype(float) for name in ("x", "z")}
    result = run(data, quantiles=[0.1, 0.8])
    assert {"tied_outcome", "zero_variance", "quantiles_not_tested"} <= codes(result)
    assert set(table(result, "std_error")[0]) == set(table(result, "band_upper")[0]) == {None}
    assert [test.quantile for test in result.tests] == [None, 0.8]
    assert result.tests[0].p_value == result.tests[1].p_value
    with pytest.raises(InputError, match="no variance") as raised:
        run(data, quantiles=[0.05, 0.1])
    assert raised.value.code == "zero_variance"


def test_too_few_draws_for_the_level():
    result = run(draws=8)
    assert "level_unreachable" in codes(result)
    assert set(table(result, "ci_lower").ravel()) == {None}


def test_warns_of_designs_that_over_reject():
    data = columns()
    (notice,) = run(data | {"cluster": data["cluster"] // 2}, quantiles=[0.5]).warnings
    assert (notice.code, "crk" in notice.message) == ("few_clusters", True)
    assert "few_treated_clusters" in codes(run(data | {"x": (data["cluster"] < 3) * 1.0}))
    rare = data | {"x": (np.arange(data["y"].size) < 4) * 1.0}
    assert "small_sample" in codes(run(rare, cluster=None))
    heavy = data | {"w": np.where(data["cluster"] == 0, 30.0, 1.0)}
    assert "unequal_clusters" in codes(run(heavy, weights="w", quantiles=[0.5]))
    nested = run(formula="y ~ x + z | cluster", quantiles=[0.1, 0.5])
    assert "fixed_effects_within_clusters" in codes(nested)


@pytest.mark.parametrize(
    ("fields", "field"),
    [
        ({"null": [0, 1]}, "null"),
        ({"restrictions": [{"terms": {"x": 1}}, {"terms": {"x": 2}}]}, "restrictions"),
        ({"restrictions": [{"terms": {"x": [1, 0, 1]}}]}, "restrictions"),
        ({"restrictions": [{"terms": {"height": 1}}]}, "restrictions.0.terms"),
        ({"restrictions": [{"terms": {"x": 1}}, {"terms": {"z": 1}}], "draws": 2}, "draws"),
        ({"restrictions": [{"terms": {"x": 1}}], "target": "z"}, "target"),
        ({"joint_band": ["height"]}, "joint_band"),
        ({"where": "cluster == 5"}, "cluster"),
    ],
)
def test_bad_input_names_its_field(fields, field):
    with pytest.raises(InputError) as raised:
        run(**fields)
    assert raised.value.field == field


@pytest.mark.parametrize(
    ("law", "third", "fourth"),
    [
        ("mammen", 1, 2),
        ("rademacher", 0, 1),
        ("webb", 0, 7 / 6),
        ("normal", 0, 3),
        ("exponential", 2, 9),
    ],
)
def test_moments_of_the_multipliers(law, third, fourth):
    drawn = multipliers(law, 0, 0, 400, 1000).ravel()
    for power, expected in enumerate([0, 1, third, fourth], 1):
        values = drawn**power
        assert abs(values.mean() - expected) <= 4 * values.std() / np.sqrt(values.size)


def test_star():
    formula = "pscore ~ small + regaide + black + girl + poor + tblack + texp + tmasters | school"
    spec = {"method": "wild_bootstrap", "formula": formula, "cluster": "classid", "seed": 0}
    spec |= {"quantiles": [0.1, 0.5, 0.9], "draws": 199, "as_published": True}
    prepared = job.prepare(
        parse_spec(spec), read_table(shared_data("star.csv"), None, Limits()), Limits()
    )
    result = job.finish(prepared, [job.chunk(prepared, 0, 199)], 0.0)
    # quantreg's figures from 999 draws; three standard errors of the difference from ours.
    noise = np.sqrt(1 / 199 + 1 / 999)
    errors = [row.std_error for row in result.estimates if row.term == "small"]
    assert errors == pytest.approx([1.49, 1.75, 1.25], rel=3 * noise / np.sqrt(2))
    assert result.tests[0].reject
    assert "perturbation_shrunk" in codes(result)

    # A school's effect is unbounded when the perturbation outweighs all of its rows together.
    design, residuals = (
        prepared.state.inputs.design,
        solver.residuals(prepared.state.start.problem, prepared.state.start.fits),
    )
    drawn = multipliers("mammen", 0, 0, 199, 317)[:, design.clusters.codes]
    schools, sizes = np.eye(79)[design.groups], np.bincount(design.groups)
    for index, tau in enumerate(spec["quantiles"]):
        pulls = (drawn * (tau - (residuals[index] < 0))) @ schools
        unbounded = ((pulls > tau * sizes) | (pulls < (tau - 1) * sizes)).any(axis=1)
        assert result.details["added_row"]["reached"][index] == unbounded.sum()
