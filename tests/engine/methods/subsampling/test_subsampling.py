import json
from functools import cache

import numpy as np
import pytest
from scipy import stats

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import read_table, table_from_arrays
from quantinfer.engine.jobs import job
from tests.engine.solver.reference import highs
from tests.requirements import run_r, shared_data

LIMITS = Limits()
# No sum of weights meets these, so every fit is unique and HiGHS must agree.
QUANTILES = [0.271, 0.443, 0.587, 0.731]
N, DRAWS = 120, 29


def columns():
    rng = np.random.default_rng(1)
    x, z, noise = rng.normal(size=(3, N))
    cluster = np.sort(np.append(np.arange(24), rng.integers(0, 24, N - 24)))
    return {
        "y": 5 + 0.2 * x + 0.1 * z + (1 + 0.2 * x) * noise,
        "x": x,
        "z": z,
        "w": rng.uniform(0.5, 2, N),
        "cluster": cluster,
        "site": cluster // 8,
        "t": rng.permutation(N) // 3 * 0.5,
        "rare": np.isin(np.arange(N), [3, 50, 90, 110]) * 1.0,
    }


def spec_of(**fields):
    spec = {"method": "subsampling", "formula": "y ~ x + z", "quantiles": QUANTILES}
    return parse_spec(spec | {"draws": DRAWS, "seed": 3, "alpha": 0.1} | fields)


def run(data=None, step=None, **fields):
    return job.run(spec_of(**fields), table_from_arrays(data or columns()), LIMITS, step=step)


def table(result, name):
    values = [getattr(row, name) for row in result.estimates]
    return np.array(values, dtype=float).reshape(-1, len(result.quantiles)).T


def codes(result):
    return {notice.code for notice in result.warnings}


# Each scheme with the textbook factor that scales its deviations.
SCHEMES = {
    "small": ({"subsample_size": 28, "weights": "w"}, 28 / 92),
    "large": ({"subsample_size": 70}, 70 / 50),
    "with_replacement": ({"sampling": "with_replacement", "subsample_size": 30}, 30 / 120),
    "clusters": ({"cluster": "cluster", "subsample_size": 6}, 6 / 18),
    "blocks": ({"sampling": "blocks", "time": "t", "subsample_size": 12}, 12 / 28),
    "pairs": ({"sampling": "pairs"}, 1),
    "cluster_pairs": ({"sampling": "pairs", "cluster": "cluster"}, 1),
    "strata": ({"sampling": "pairs", "cluster": "cluster", "strata": "site"}, 23 / 21),
    "exponential": ({"sampling": "exponential", "weights": "w"}, 1),
    "fixed_effects": ({"formula": "y ~ x + z | site", "subsample_size": 60, "weights": "w"}, 1),
}


@cache
def slow_fits(scheme):
    """For the data and then each draw: coefficients, mean fitted quantiles and least squares."""
    fields, data = SCHEMES[scheme][0], columns()
    inputs = job.validate(spec_of(**fields), table_from_arrays(data), LIMITS)
    factors = np.ones((DRAWS + 1, N))
    factors[1:, inputs.design.source_rows] = inputs.scheme.drawn(3, 0, DRAWS)
    if scheme == "blocks":
        factors[1:] = [
            (first <= 2 * data["t"]) & (2 * data["t"] < first + 12) for first in range(29)
        ]
    constant = np.eye(3)[data["site"]] if scheme == "fixed_effects" else np.ones(N)
    design = np.column_stack([data["x"], data["z"], constant])
    found = []
    for row in factors:
        weights = data["w"] if "weights" in fields else np.ones(N)
        if scheme == "exponential":
            rows, weights = np.arange(N), weights * row
        else:
            rows = np.repeat(np.arange(N), row.round().astype(int))
        x, y, weights = design[rows], data["y"][rows], weights[rows]
        betas = np.array([highs(x, y, weights, quantile) for quantile in QUANTILES])
        ols = np.linalg.lstsq(x * np.sqrt(weights)[:, None], y * np.sqrt(weights))[0]
        found.append((betas[:, :2], betas @ np.average(x, axis=0, weights=weights), ols[:2]))
    return found


def slow_test(scheme, fields):
    """Section 3.1, a draw and a quantile at a time. Returns the statistic and its draws."""
    both = "restrictions" in fields
    matrix = np.array([[1, -1], [0, 2]] if both else [[1, 0]])
    null = np.array([[0, 0.1]] * 4 if both else np.broadcast_to(fields.get("null", 0), 4)[:, None])

    def process(betas, mean_quantiles, ols):
        v = betas @ matrix.T - null
        if fields.get("shift_estimator") == "least_squares":
            return v - (matrix @ ols)[None]
        if fields.get("hypothesis") == "constant_effect":
            return v - v.mean(axis=0, keepdims=True)
        if fields.get("hypothesis") == "location_scale":
            line = np.column_stack([np.ones(4), mean_quantiles])
            return v - line @ np.linalg.lstsq(line, v)[0]
        return v

    scale = np.sqrt(SCHEMES[scheme][1])
    observed, *drawn = (process(*each) for each in slow_fits(scheme))
    deviations = np.array([scale * (v - observed) for v in drawn])
    omega = [np.atleast_2d(np.cov(deviations[:, t].T, ddof=0)) for t in range(4)]
    if fields.get("weighting") == "none":
        omega = [np.eye(len(matrix)) / N] * 4
    if fields.get("weighting") == "second_moment":
        omega = [sum(np.outer(v[t], v[t]) for v in deviations) / DRAWS for t in range(4)]
    if fields.get("weighting") == "interquartile":
        omega = [[[stats.iqr(deviations[:, t], scale="normal") ** 2]] for t in range(4)]

    def statistic(v):
        norms = [np.sqrt(v[t] @ np.linalg.solve(omega[t], v[t])) for t in range(4)]
        if sign := {"greater": 1, "less": -1}.get(fields.get("alternative")):
            norms = [sign * np.sign(v[t, 0]) * norms[t] for t in range(4)]
        if fields.get("statistic") == "cramer_von_mises":
            return np.mean([max(norm, 0) ** 2 for norm in norms])
        return max(norms)

    mimicking = deviations if fields.get("recenter", True) else [scale * v for v in drawn]
    if "alternative" in fields:
        # So few rows lie in a tail here that every other draw changes its sign.
        mimicking = [v * (-1) ** k for k, v in enumerate(mimicking)]
    return statistic(observed), [statistic(v) for v in mimicking]


RESTRICTIONS = [{"terms": {"x": 1, "z": -1}}, {"terms": {"z": 2}, "null": 0.1}]
HYPOTHESES = [
    {"null": [0, 0.1, 0.2, 0.3]},
    {"statistic": "cramer_von_mises"},
    {"alternative": "greater"},
    {"alternative": "less", "null": 0.3, "statistic": "cramer_von_mises"},
    {"weighting": "none"},
    {"weighting": "second_moment"},
    {"weighting": "interquartile"},
    {"recenter": False},
    {"restrictions": RESTRICTIONS},
    {"restrictions": RESTRICTIONS, "hypothesis": "location_scale"},
    {"hypothesis": "constant_effect"},
    {"hypothesis": "constant_effect", "shift_estimator": "least_squares"},
    {"hypothesis": "location_scale"},
]


@pytest.mark.parametrize(
    ("scheme", "fields"),
    [(scheme, {}) for scheme in SCHEMES]
    + [(scheme, fields) for scheme in ("small", "fixed_effects") for fields in HYPOTHESES],
)
def test_matches_plain_loops_and_highs(scheme, fields):
    statistic, draws = slow_test(scheme, fields)
    reference = np.sort([statistic, *draws])
    test = run(**SCHEMES[scheme][0], **fields).tests[0]
    assert test.statistic == pytest.approx(statistic, rel=1e-7)
    assert test.p_value == np.mean(reference >= statistic)
    assert test.critical_value == pytest.approx(reference[-4], rel=1e-7)


@pytest.mark.parametrize("scheme", ["small", "cluster_pairs", "exponential"])
@pytest.mark.parametrize("joint", [None, ["x", "z"]])
def test_intervals_and_bands_match_plain_loops(scheme, joint):
    estimate, *drawn = (betas for betas, _, _ in slow_fits(scheme))
    deviations = np.sqrt(SCHEMES[scheme][1]) * np.array([betas - estimate for betas in drawn])
    spread = deviations.std(axis=0)
    largest = np.array(
        [np.abs(each / spread).max(axis=None if joint else 0) for each in deviations]
    )
    result = run(**SCHEMES[scheme][0], joint_band=joint)
    for name, expected in {
        "estimate": estimate,
        "std_error": deviations.std(axis=0, ddof=1),
        "ci_upper": estimate + np.sort(np.abs(deviations), axis=0)[-3],
        "band_lower": estimate - np.tile(np.sort(largest, axis=0)[-3], (4, 1)) * spread,
    }.items():
        assert table(result, name)[:, 1:] == pytest.approx(expected, rel=1e-7), name


@pytest.mark.parametrize("pointwise", ["bootstrap", "normal"])
def test_tests_agree_with_bands_and_intervals(pointwise):
    plain = run(pointwise=pointwise)
    band, interval = table(plain, "band_upper")[:, 1], table(plain, "ci_upper")[:, 1]
    for step, outside in ((1e-6, True), (-1e-6, False)):
        assert run(null=list(band + step)).tests[0].reject == outside
        tests = run(null=list(interval + step), pointwise=pointwise).tests[1:]
        assert [test.reject for test in tests] == [outside] * 4


@pytest.mark.parametrize(("sampling", "routine"), [("pairs", "xy"), ("exponential", "wxy")])
def test_standard_errors_match_quantreg(sampling, routine):
    data = columns()
    script = f"""d <- fromJSON('{json.dumps({name: data[name].tolist() for name in "yxz"})}')
    set.seed(1)
    draws <- boot.rq(cbind(1, d$x, d$z), d$y, 0.443, R = 10000, bsmethod = "{routine}")$B
    cat(toJSON(apply(draws, 2, sd)))"""
    result = run(sampling=sampling, quantiles=[0.443], draws=10_000)
    assert table(result, "std_error")[0] == pytest.approx(json.loads(run_r(script)), rel=0.04)


@pytest.mark.parametrize("errors", [-1.96, 1.96])
def test_an_adjusted_critical_value_is_that_of_another_level(errors):
    fields = {"draws": 250, "null": 0.05}
    level = 0.1 - errors * np.sqrt(0.1 * 0.9 / 250)
    adjusted = run(critical_adjustment=errors, **fields).tests[0]
    plain = run(alpha=level, **fields).tests[0]
    assert adjusted.critical_value == plain.critical_value
    smallest = adjusted.p_value
    assert smallest - errors * np.sqrt(smallest * (1 - smallest) / 250) == pytest.approx(
        plain.p_value
    )


def test_location_scale_tells_a_stretch_from_a_change_of_shape():
    noise, arm = np.random.default_rng(0).normal(size=40), np.arange(N) // 40
    data = {"y": np.concatenate([noise, 1 + 3 * noise, np.exp(noise)]), "arm": arm}
    data |= {"stretched": 1.0 * (arm == 1), "skewed": 1.0 * (arm == 2)}

    def distance(target, hypothesis):
        result = run(data, formula="y ~ stretched + skewed", target=target, hypothesis=hypothesis)
        return np.abs(result.details["process"]).max()

    assert distance("skewed", "location_scale") > 0.01
    data["y"][arm == 2] = 2 * noise
    assert distance("stretched", "constant_effect") > 0.1
    assert distance("stretched", "location_scale") == 0


@pytest.mark.parametrize(
    ("n", "rule", "size"),
    [
        (1000, None, 52),
        (10_000, None, 118),
        (2000, {"base": 20, "root": 4}, 27),
        (100, {"share": 0.07}, 7),
        (30, None, 15),
    ],
)
def test_subsample_sizes_are_those_of_table_4(n, rule, size):
    data = dict(zip("yx", np.random.default_rng(0).normal(size=(2, n)), strict=True))
    spec = spec_of(formula="y ~ x", subsample_size=rule)
    assert job.validate(spec, table_from_arrays(data), LIMITS).scheme.size == size


def test_the_default_block_is_at_most_a_fifth_of_the_series():
    result = run(sampling="blocks", time="t")
    assert (result.details["subsample_size"], result.details["units"]) == (8, "periods")
    assert not result.warnings


def test_the_default_subsample_is_large_enough_for_a_rare_target():
    data = {"y": np.arange(2000.0), "d": (np.arange(2000) % 100 == 0) * 1.0}
    inputs = job.validate(spec_of(formula="y ~ d"), table_from_arrays(data), LIMITS)
    assert inputs.scheme.size * 0.01 >= 5


def test_the_default_subsample_reaches_beyond_the_outer_quantiles():
    data = dict(zip("yx", np.random.default_rng(0).normal(size=(2, 2000)), strict=True))
    spec = spec_of(formula="y ~ x", quantiles=[0.5, 0.995])
    inputs = job.validate(spec, table_from_arrays(data), LIMITS)
    assert inputs.scheme.size == 200 + 44
    assert not inputs.warnings


@pytest.mark.parametrize("size", [30, 40])
def test_singular_subsamples_are_redrawn_and_counted(size):
    fields = {"formula": "y ~ rare + x", "subsample_size": size, "draws": 999}
    result, cut = run(**fields), run(step=77, **fields)
    [notice] = [each for each in result.warnings if each.code == "singular_resamples"]
    assert notice.level_holds == (stats.hypergeom.pmf(0, N, 4, size) < 0.25)
    assert result.details["draws"] == 999
    singular = result.details["singular_draws"]
    assert singular / (999 + singular) == pytest.approx(
        stats.hypergeom.pmf(0, N, 4, size), abs=0.04
    )
    assert [test.p_value for test in cut.tests] == [test.p_value for test in result.tests]
    assert cut.warnings == result.warnings
    assert np.all(table(result, "std_error") > 0)


def test_strata_prevent_singular_subsamples():
    assert codes(run(formula="y ~ rare + x", subsample_size=30, strata="rare")) == {"small_sample"}


@pytest.mark.parametrize(("size", "reported"), [(15, False), (50, True)])
def test_a_rare_control_is_dropped_where_it_is_absent(size, reported):
    result = run(formula="y ~ x + rare", subsample_size=size, draws=199)
    assert codes(result) == {"terms_dropped_in_resamples"}
    assert result.details["singular_draws"] == 0
    std_errors = table(result, "std_error")
    assert np.all(std_errors[:, 1] > 0)
    assert np.all(std_errors[:, 2] > 0 if reported else np.isnan(std_errors[:, 2]))


def test_blocks_that_miss_the_target_are_left_out():
    data = columns() | {"t": np.arange(N) * 1.0}
    fields = {"sampling": "blocks", "time": "t", "subsample_size": 35, "draws": 999}
    result = run(data, formula="y ~ rare + x", **fields)
    missing = sum(not data["rare"][first : first + 35].any() for first in range(86))
    assert result.details["singular_draws"] == missing > 0
    assert result.details["draws"] == 86 - missing


def mostly_zeros():
    data = columns()
    return data | {"y": np.where(data["w"] > 1.6, data["y"], 0.0)}


@pytest.mark.parametrize("weighting", ["bootstrap", "trimmed", "interquartile", "none"])
def test_an_outcome_that_is_mostly_zeros_has_no_zero_standard_error(weighting):
    result = run(mostly_zeros(), quantiles=[0.1, 0.2, 0.9], weighting=weighting, draws=199)
    assert {"tied_outcome", "zero_variance"} <= codes(result)
    assert np.isnan(table(result, "std_error")[:2]).all()
    assert np.all(table(result, "std_error")[2] > 0)
    assert [test.quantile for test in result.tests] == [None, 0.1, 0.2, 0.9]
    assert [test.p_value for test in result.tests[1:3]] == [1, 1]
    assert result.tests[0].statistic == pytest.approx(result.tests[3].statistic)


def test_an_effect_on_which_every_draw_agrees_still_counts():
    data = mostly_zeros() | {"d": np.arange(N) % 2 * 1.0}
    data["y"] = np.where(data["y"] == 0, 3 * data["d"], data["y"] + 10)
    result = run(data, formula="y ~ d + z", quantiles=[0.2, 0.9], sampling="exponential", draws=99)
    assert table(result, "estimate")[0, 1] == pytest.approx(3)
    assert [test.p_value for test in result.tests[:2]] == [0.01, 0.01]


@pytest.mark.parametrize(
    ("code", "fields"),
    [
        ("few_clusters", {"cluster": "site", "sampling": "pairs"}),
        ("few_blocks", {"sampling": "blocks", "time": "t", "subsample_size": 9}),
        ("level_unreachable", {"draws": 5}),
        ("singleton_strata", {"strata": "cluster", "sampling": "pairs"}),
        ("small_sample", {"formula": "y ~ rare + x", "sampling": "exponential"}),
        ("small_sample", {"quantiles": [0.01, 0.3, 0.5, 0.7], "sampling": "pairs"}),
        ("subsample_too_large", {"subsample_size": N // 2, "recenter": False}),
        ("subsample_too_small", {"quantiles": [0.02, 0.3, 0.5, 0.7], "subsample_size": 28}),
        ("subsample_too_small", {"formula": "y ~ x + z | site", "subsample_size": 12}),
    ],
)
def test_warns(code, fields):
    data = columns()
    data["cluster"][0] = 99
    assert code in codes(run(data, **fields))


@pytest.mark.parametrize(
    ("code", "data", "fields"),
    [
        ("zero_variance", mostly_zeros(), {"quantiles": [0.1, 0.2], "as_published": True}),
        (
            "singular_resamples",
            columns() | {"rare": np.eye(N)[0]},
            {"formula": "y ~ rare + x", "subsample_size": 4},
        ),
        ("subsample_too_large", None, {"subsample_size": N}),
        ("subsample_too_small", None, {"subsample_size": 3}),
        ("singleton_strata", None, {"cluster": "cluster", "strata": "cluster"}),
        ("cluster_spans_strata", None, {"cluster": "site", "strata": "cluster"}),
        ("invalid_spec", None, {"draws": 1}),
        ("invalid_spec", None, {"hypothesis": "constant_effect", "null": 2}),
        (
            "invalid_spec",
            None,
            {"restrictions": RESTRICTIONS, "alternative": "less", "pointwise": "normal"},
        ),
        ("invalid_spec", None, {"sampling": "blocks"}),
        ("invalid_spec", None, {"sampling": "pairs", "subsample_size": 50}),
        ("invalid_spec", None, {"sampling": "pairs", "recenter": False}),
        ("invalid_spec", None, {"hypothesis": "location_scale", "quantiles": [0.2, 0.8]}),
    ],
)
def test_refuses(code, data, fields):
    with pytest.raises(InputError) as raised:
        run(data, **fields)
    assert raised.value.code == code


def test_pennsylvania_table_5():
    data = read_table(shared_data("penn_jae.dat"), None, LIMITS)
    fields = {
        "formula": "log(inuidur1) ~ I(tg > 0) + female + black + hispanic + C(dep) + q2 + q3 + q4"
        " + q5 + q6 + recall + agelt35 + agegt54 + durable + lusd",
        "where": "tg in (0, 4, 6)",
        "quantiles": [k / 20 for k in range(3, 18)],
        "sampling": "with_replacement",
        "subsample_size": 3000,
        "draws": 299,
        "alpha": 0.05,
    }
    jobs = [
        job.prepare(spec_of(**fields, **each), data, LIMITS)
        for each in (
            {},
            {"hypothesis": "constant_effect"},
            {"alternative": "greater"},
            {"hypothesis": "constant_effect", "statistic": "cramer_von_mises"},
            {"recenter": False},
        )
    ]
    # These tests need nothing of a draw but its coefficients, so they can share the draws.
    parts = [job.chunk(jobs[0], *bounds) for bounds in jobs[0].work.ranges()]
    results = [job.finish(each, parts, 0.0) for each in jobs]
    no_effect, constant, dominance, smirnov, canonical = (result.tests[0] for result in results)
    assert results[0].n_obs == 6384
    assert no_effect.reject
    assert not dominance.reject
    assert not canonical.reject  # the paper's footnote 8
    # The paper rejects a constant effect by 2.96 against 2.92. That decision is not reproduced:
    # 3,999 draws give p = 0.078, or 0.049 with weighting second_moment. These few draws cannot
    # tell the two apart, and show only that p is near the edge.
    assert constant.p_value == pytest.approx(0.05, abs=0.038)
    assert smirnov.reject
    assert [no_effect.statistic, constant.statistic] == pytest.approx([3.76, 2.96], rel=0.1)
    assert [no_effect.critical_value, constant.critical_value] == pytest.approx(
        [3.21, 2.92], rel=0.1
    )
