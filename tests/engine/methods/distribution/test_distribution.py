from itertools import product

import numpy as np
import pytest
from scipy import stats

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.api_schemas.warnings import doubts
from quantinfer.engine.data import read_table, table_from_arrays
from quantinfer.engine.jobs import job
from quantinfer.engine.methods.distribution import scores
from quantinfer.reports.tables import select_grids
from tests.engine.cases import quantile_difference
from tests.requirements import shared_data

LIMITS = Limits()
SPEC = {"method": "distribution", "formula": "y ~ d", "seed": 1}


def run(data, **fields):
    return job.run(parse_spec(SPEC | fields), table_from_arrays(data), LIMITS)


def prepared(data, **fields):
    return job.prepare(parse_spec(SPEC | fields), table_from_arrays(data), LIMITS).state


def column(rows, name):
    return np.array([row[name] for row in rows], dtype=float)


def counts(seed=0, n=240):
    rng = np.random.default_rng(seed)
    data = {name: rng.integers(size, size=n) for name, size in {"g": 12, "a": 9, "b": 4}.items()}
    x, d = rng.normal(size=n), (rng.random(n) < 0.2 + 0.05 * data["a"]).astype(float)
    y = rng.poisson(np.exp(0.4 * d + 0.3 * x + 0.05 * data["a"])).astype(float)
    return data | {"y": y, "d": d, "x": x, "w": rng.lognormal(size=n)}


def written_out(data):
    return np.column_stack([data["d"], data["x"], np.eye(9)[data["a"]], np.eye(4)[data["b"], 1:]])


def test_curves_and_variances_are_those_of_least_squares_with_every_dummy():
    data = counts()
    fields = {"formula": "y ~ d + x | a + b", "cluster": "g", "weights": "w", "as_published": True}
    found = prepared(data, **fields)
    x, w = written_out(data), data["w"]
    below = data["y"][:, None] <= np.unique(data["y"])[None, :-1]
    solve = np.linalg.inv(x.T @ (w[:, None] * x)) @ (w[:, None] * x).T
    treated = np.average(below, axis=0, weights=w * data["d"])
    effect = solve[0] @ below
    assert found.curves.shares[:, :-1] == pytest.approx(
        np.array([treated - effect, treated, effect])
    )
    sums = np.eye(12)[data["g"]].T @ (solve[0][:, None] * (below - x @ solve @ below))
    assert found.scores.variances[2] == pytest.approx((sums**2).sum(axis=0))


def test_the_correction_undoes_what_the_fit_takes_from_each_cluster():
    data = counts()
    x, below = written_out(data), data["y"] <= 0
    loadings = np.linalg.pinv(x)[0][:, None] * np.eye(12)[data["g"]]
    found = prepared(data, formula="y ~ d + x | a + b", cluster="g").scores.variances
    for curve, fitted in ((2, x), (scores.NULL, x[:, 1:])):
        left = loadings - fitted @ np.linalg.pinv(fitted) @ loadings
        factors = (loadings**2).sum(axis=0) / (left**2).sum(axis=0)
        assert found[curve, 0] == pytest.approx(factors @ (below @ left) ** 2)


def test_a_binary_outcome_of_independent_rows_has_clopper_and_pearson_s_limits():
    d = np.repeat([0.0, 1.0], [400, 40])
    y = np.concatenate([np.arange(400) < 12, np.zeros(40)]).astype(float)
    result = run({"y": y, "d": d}, draws=9999)
    (shares,) = result.details.distribution_functions
    # The treated do not vary, so the joint band is as wide as a single interval.
    exact = stats.binomtest(40, 40).proportion_ci(0.95)
    assert [shares.treated_lower, shares.treated_upper] == pytest.approx(exact, abs=0.003)
    assert result.tests[0].p_value > 0.2


def test_the_p_value_is_that_of_all_sign_changes():
    data = counts(n=480)
    found = prepared(data, cluster="g")
    signs = np.array(list(product([-1, 1], repeat=12)))
    below = data["y"][:, None] <= np.unique(data["y"])[None, :-1]
    centred = (data["d"] - data["d"].mean())[:, None] * (below - below.mean(axis=0)[None])
    sums = np.eye(12)[data["g"]].T @ centred
    reference = signs @ (sums / np.linalg.norm(sums, axis=0)[None])
    assert found.scores.directions[:, scores.NULL] == pytest.approx(
        sums / np.linalg.norm(sums, axis=0)[None], abs=0.01
    )
    for alternative, sign in (("greater", -1), ("less", 1)):
        test = run(data, cluster="g", draws=9999, alternative=alternative).tests[0]
        exact = np.mean((sign * reference).max(axis=1) >= test.statistic)
        assert test.p_value == pytest.approx(exact, abs=4 * np.sqrt(exact / 9999) + 0.001)
        assert test.reject == (alternative == "greater")


def test_many_rows_share_multipliers_and_keep_exact_estimates():
    rng = np.random.default_rng(0)
    d = (rng.random(30_000) < 0.3).astype(float)
    data = {"y": rng.lognormal(size=d.size) + 0.2 * d, "d": d}
    assert prepared(data).scores.directions.shape == (2048, 4, 100)
    result = run(data, thresholds=20, draws=1999)
    for row in result.estimates:
        assert row.estimate == quantile_difference(data["y"], d, row.quantile)
        assert row.band_lower < 0.2 < row.band_upper
    # The standardised Brownian bridge at 20 even steps.
    at = np.arange(1, 21) / 21
    odds = np.sqrt(at / (1 - at))
    correlation = np.minimum.outer(odds, odds) / np.maximum.outer(odds, odds)
    largest = np.abs(rng.multivariate_normal(np.zeros(20), correlation, 20_000)).max(axis=1)
    assert result.tests[0].critical_value == pytest.approx(np.quantile(largest, 0.95), abs=0.12)


def test_blocks_of_thresholds_do_not_matter(monkeypatch):
    whole = prepared(counts(), cluster="g").scores
    monkeypatch.setattr(scores, "CELLS", 500)
    for cut, expected in zip(prepared(counts(), cluster="g").scores, whole, strict=True):
        assert cut == pytest.approx(expected)


def test_a_quantile_beyond_the_data_s_reach_is_unbounded():
    rng = np.random.default_rng(0)
    data = {"y": rng.normal(size=60), "d": np.arange(60) % 2}
    result = run(data, quantiles=[0.05, 0.5])
    outer, median = result.estimates
    assert (outer.band_lower, outer.band_upper) == (None, None)
    assert outer.unbounded
    assert not median.unbounded
    assert (
        median.band_lower < median.ci_lower < median.estimate < median.ci_upper < median.band_upper
    )
    assert select_grids(result, "estimates")[0].rows[0][-2:] == ["(-∞, ∞)"] * 2
    arms = result.details.quantile_functions[0]
    assert arms.control_lower is None
    assert arms.control_upper > arms.control


@pytest.mark.parametrize(
    ("sizes", "n_treated", "shock", "cut"),
    [
        ([1] * 500, 50, 0.0, 2.05),
        (np.ceil(15 * stats.lognorm.ppf((np.arange(24) + 0.5) / 24, 1)).astype(int), 9, 0.5, None),
    ],
    ids=["rare_in_a_small_arm", "unequal_clusters"],
)
def test_a_true_null_is_seldom_rejected_and_a_large_effect_mostly(sizes, n_treated, shock, cut):
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(len(sizes)), sizes)
    rejected = np.zeros(2)
    for seed in range(120):
        y = shock * rng.normal(size=len(sizes))[g] + rng.normal(size=g.size)
        d = rng.permutation(len(sizes))[g] < n_treated
        for at, latent in enumerate((y, y + 1.5 * d)):
            data = {"y": latent > cut if cut else latent.round(), "d": d, "g": g}
            rejected[at] += run(data, cluster="g", draws=39, seed=seed).tests[0].reject
    # A test of level 5% rejects more than 13 of 120 once in 400 times.
    assert rejected[0] <= 13
    assert rejected[1] > 60


def test_the_bands_cover_a_real_effect():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(24), 15)
    d, missed = g % 2, np.zeros(4)
    for seed in range(100):
        y = np.ceil(0.6 * rng.normal(size=24)[g] + 0.8 * rng.normal(size=g.size) + d)
        result = run({"y": y, "d": d, "g": g}, cluster="g", draws=99, seed=seed)
        rows = result.details.distribution_functions
        control, treated = (stats.norm.cdf(column(rows, "value") - shift) for shift in (0, 1))
        truth = {"control": control, "treated": treated, "difference": treated - control}
        out = [
            np.any((column(rows, f"{name}_lower") > true) | (column(rows, f"{name}_upper") < true))
            for name, true in truth.items()
        ]
        ends = np.array([(row.band_lower, row.band_upper) for row in result.estimates], dtype=float)
        at_median = not result.estimates[4].ci_lower <= 1 <= result.estimates[4].ci_upper
        missed += [out[0] or out[1], out[2], np.any((ends[:, 0] > 1) | (ends[:, 1] < 1)), at_median]
    assert missed.max() <= 11


def test_incentives_raise_the_share_who_learn_their_result():
    table = read_table(shared_data("thornton_hiv.dta"), None, LIMITS)
    spec = parse_spec(SPEC | {"formula": "got ~ any", "cluster": "villnum", "draws": 199})
    result = job.run(spec, table, LIMITS)
    assert result.tests[0].p_value == 1 / 200
    (binary,) = (notice for notice in result.warnings if notice.code == "binary_outcome")
    assert "79.1% with any, against 33.9% without" in binary.message
    assert not doubts(result.warnings)
    assert [(row.band_lower, row.band_upper) for row in result.estimates[3:5]] == [(1, 1)] * 2


@pytest.mark.parametrize(("treated", "codes"), [(3, {"few_treated_clusters"}), (15, set())])
def test_few_treated_clusters_put_the_test_in_doubt(treated, codes):
    g = np.repeat(np.arange(30), 8)
    result = run({"y": counts()["y"], "d": g < treated, "g": g}, cluster="g")
    assert {notice.code for notice in result.warnings} == codes
    assert bool(doubts(result.warnings)) == bool(codes)


@pytest.mark.parametrize(
    ("formula", "code"),
    [
        ("y ~ x", "treatment_not_binary"),
        ("y ~ 0 + d", "intercept_needed"),
        ("I(0 * y) ~ d", "constant_outcome"),
    ],
)
def test_what_cannot_be_compared_is_refused(formula, code):
    with pytest.raises(InputError) as raised:
        job.validate(parse_spec(SPEC | {"formula": formula}), table_from_arrays(counts()), LIMITS)
    assert raised.value.code == code


def test_an_outcome_that_the_effects_explain_gives_no_evidence():
    data = counts()
    result = run(data | {"y": data["a"] % 2}, formula="y ~ d | a")
    assert result.tests[0].p_value == 1
