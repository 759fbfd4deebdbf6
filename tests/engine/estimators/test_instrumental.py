"""Instrumental quantile regression against HiGHS, the published figures and its own traps."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import brentq, linprog

import quantinfer as qi
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import table_from_frame
from quantinfer.engine.estimators.inputs import pooled_design
from quantinfer.engine.estimators.instrumental import estimator, warm_starts
from quantinfer.engine.estimators.instrumental.estimator import ESTIMATOR
from quantinfer.engine.estimators.instrumental.weak_instruments import RobustTest
from quantinfer.engine.stats import roots
from tests.requirements import shared_data

FORMULA = "y ~ x | d ~ z"
QUARTILES = [0.25, 0.5, 0.75]


def chosen(n, seed, strength=1.5, effect=1.0, endogeneity=0.7):
    """A treatment that those of high rank choose more often. `z2` and `noise` are instruments."""
    rng = np.random.default_rng(seed)
    x, z, z2, noise, rank, taste = rng.standard_normal((6, n))
    index = strength * (z + z2 / 3) + endogeneity * rank + 0.7 * taste
    d = (index > 0).astype(float)
    columns = {"y": x + effect * d + rank, "x": x, "d": d, "z": z, "z2": z2, "noise": noise}
    return pd.DataFrame(columns | {"w": rng.uniform(0.5, 2, n), "g": np.arange(n) % 4})


def fit(data, formula=FORMULA, quantiles=(0.5,), method="fit", **options):
    return qi.run(data, method=method, formula=formula, quantiles=list(quantiles), **options)


def column(result, field="estimate", term="d"):
    return np.array([getattr(row, field) for row in result.estimates if row.term == term], float)


def codes(result):
    return [each.code for each in result.warnings]


def stretches(result):
    return [
        (-np.inf if each["lower"] is None else each["lower"], each["upper"] or np.inf)
        for each in result.details.weak_instrument_set
    ]


def robust_p_value(data, null, formula=FORMULA, **options):
    tests = fit(data, formula, null=null, **options).tests
    return next(test.p_value for test in tests if test.name == "weak_instrument_wald")


class Slow:
    """The definition: least squares for φ, then one linear program for each trial effect."""

    def __init__(self, y, d, controls, instruments, weights=None):
        self.y, self.d, self.controls = np.asarray(y, float), np.asarray(d, float), controls
        self.w = np.ones(len(y)) if weights is None else np.asarray(weights, float)
        both, root = np.column_stack([controls, instruments]), np.sqrt(self.w)
        phi = both @ np.linalg.lstsq(both * root[:, None], self.d * root)[0]
        self.p = np.column_stack([phi, controls])

    @classmethod
    def of(cls, data, instruments=("z",), effects=False, weighted=False):
        levels = pd.get_dummies(data.g).to_numpy(float) if effects else np.ones(len(data))
        controls, weights = np.column_stack([data.x, levels]), data.w if weighted else None
        return cls(data.y, data.d, controls, data[list(instruments)], weights)

    def coefficients(self, effect, quantile):
        """Solve the dual, just below the quantile."""
        rows = self.p.T * self.w
        sums = (1 - quantile + 1e-6) * rows.sum(axis=1)
        loss = -self.w * (self.y - effect * self.d)
        return -linprog(loss, A_eq=rows, b_eq=sums, bounds=(0, 1)).eqlin.marginals

    def root(self, quantile):
        return brentq(lambda effect: self.coefficients(effect, quantile)[0], -3, 5, xtol=1e-11)


def design_of(data, formula, **options):
    spec = parse_spec({"method": "fit", "formula": formula, "quantiles": [0.5]} | options)
    return pooled_design(spec, table_from_frame(data, Limits()), Limits())[0]


def started(data, formula=FORMULA, quantiles=(0.5,), **options):
    return ESTIMATOR.fit_full_sample([design_of(data, formula, **options)], list(quantiles))[0]


@pytest.fixture(scope="module")
def jtpa():
    data = pd.read_stata(shared_data("jtpa.dta"))
    controls = data.columns.difference(["earnings", "treatment", "assignment"])
    formula = f"earnings ~ {' + '.join(controls)} | treatment ~ assignment"
    return data, formula, [0.15, 0.25, 0.5, 0.75, 0.85]


def test_jtpa_roots(jtpa):
    result = fit(*jtpa)
    estimates = column(result, term="treatment")
    np.testing.assert_allclose(estimates[[0, 2, 3, 4]], [-150.3, 312.3, 2660.0, 3190.1], atol=0.05)
    # Ties make every effect in a stretch a root at 0.25. The independent script ended on 523.7.
    low, high = (each["estimate"] for each in result.details.roots if each["quantile"] == 0.25)
    assert low < 523.7 < high < low + 20
    assert low <= estimates[1] <= high
    data = jtpa[0].astype(float)
    controls = data.drop(columns=["earnings", "treatment", "assignment"]).assign(one=1.0)
    slow = Slow(data.earnings, data.treatment, controls.to_numpy(), data.assignment)
    at_roots = [slow.coefficients(effect, 0.25)[0] for effect in (estimates[1], 523.7)]
    np.testing.assert_allclose(at_roots, 0, atol=1e-6)
    # A tenth of the earnings are zero, but few of those lie near a fitted quantile.
    assert not result.warnings


def test_jtpa_as_published(jtpa):
    """Machado and Santos Silva (2019), Table 7, which takes the scores' variance as τ(1 - τ)."""
    published = [-200, 500, 300, 2700, 3200]
    grid = sorted({each + step for each in published for step in range(-200, 201, 100)})
    result = fit(*jtpa, grid=grid, as_published=True)
    assert column(result, term="treatment").tolist() == published
    errors = column(result, "std_error", "treatment")
    np.testing.assert_allclose(errors, [630, 708, 964, 1510, 1616], rtol=0.01)


@pytest.mark.parametrize(
    ("formula", "slow"),
    [
        (FORMULA, {}),
        ("y ~ x | d ~ z + z2", {"instruments": ("z", "z2"), "weighted": True}),
        ("y ~ x | g | d ~ z", {"effects": True, "weighted": True}),
    ],
)
def test_estimates_match_the_definition(formula, slow):
    data, quantiles = chosen(161, 1), [0.3, 0.6]
    result = fit(data, formula, quantiles, weights="w" if slow else None)
    reference = Slow.of(data, **slow)
    for index, quantile in enumerate(quantiles):
        # So small a sample can have several roots, and any of them meets the definition.
        left, slope = reference.coefficients(column(result)[index], quantile)[:2]
        assert left == pytest.approx(0, abs=1e-8)
        assert column(result, term="x")[index] == pytest.approx(slope, abs=1e-7)


def test_fixed_effects_with_no_control_are_dummies():
    data = chosen(200, 2)
    absorbed, dummies = (fit(data, f"y ~ {each} | d ~ z") for each in ("1 | g", "C(g)"))
    np.testing.assert_allclose(column(absorbed), column(dummies), atol=1e-9)
    np.testing.assert_allclose(stretches(absorbed), stretches(dummies), atol=0.1)


def test_draws_match_the_definition_on_repeated_rows():
    data = chosen(160, 3)
    start = started(data, "y ~ x | g | d ~ z + z2", weights="w")
    order = [int(np.flatnonzero(data.y == y)[0]) for y in start.design.y]
    factors = np.random.default_rng(0).poisson(1, (2, len(data)))
    found = ESTIMATOR.reweighted(start, factors.astype(float), 1.0).coefficients
    for own, counts in zip(found[:, 0, start.design.terms.index("d")], factors, strict=True):
        slow = Slow.of(data.iloc[np.repeat(order, counts)], ("z", "z2"), True, True)
        assert own == pytest.approx(slow.root(0.5), abs=1e-7)


def test_each_cluster_of_crk_matches_the_definition():
    data = chosen(606, 4).assign(c=np.arange(606) % 6)
    result = fit(data, method="crk", cluster="c", seed=1)
    expected = [Slow.of(own).root(0.5) for _, own in data.groupby("c")]
    assert column(result)[0] == pytest.approx(np.mean(expected), abs=1e-7)


@pytest.mark.parametrize("rounded", [False, True])
def test_a_draw_depends_on_no_other_draw_or_quantile(rounded):
    """The instrument is so weak that some searches lose their way, and start again."""
    data = chosen(150, 5, strength=0.15)
    data = data.round({"y": 0, "x": 0, "z": 0}) if rounded else data
    start, median = (started(data, quantiles=each) for each in (QUARTILES, [0.5]))
    factors = np.random.default_rng(1).poisson(1, (24, 150)).astype(float)
    together = ESTIMATOR.reweighted(start, factors, 1.0)
    assert 0 < together.identified.mean() < 1
    for index, own in enumerate(factors[:, None]):
        alone = ESTIMATOR.reweighted(median, own, 1.0)
        found = alone.identified[0, 0]
        np.testing.assert_array_equal(together.identified[index, 1], found)
        np.testing.assert_allclose(
            together.coefficients[index, 1, found], alone.coefficients[0, 0, found], atol=1e-8
        )


@pytest.mark.parametrize("formula", [FORMULA, "y ~ x | g | d ~ noise"])
@pytest.mark.parametrize("rounded", [False, True])
def test_long_samples_that_are_fitted_in_turn_give_the_same(formula, rounded, monkeypatch):
    data = chosen(200, 20).round({"y": 0, "x": 0} if rounded else {})
    factors = np.random.default_rng(2).poisson(1, (3, 200)).astype(float)

    def numbers():
        start = started(data, formula, [0.3, 0.6], weights="w")
        drawn, sets = ESTIMATOR.reweighted(start, factors, 1.0), ESTIMATOR.details(start)
        assert drawn.verified.all()
        ends = [(each.lower, each.upper) for each in sets["weak_instrument_set"]]
        fits = (each.coefficients[each.identified] for each in (start.fits, drawn))
        return np.concatenate([*fits, *start.steps.roots, np.array(ends, float).ravel()])

    together = numbers()
    monkeypatch.setattr(warm_starts, "_LONG", 0)
    np.testing.assert_allclose(numbers(), together, atol=1e-6)


@pytest.mark.parametrize("cluster", [None, "c"])
def test_covariance_is_the_asymmetric_sandwich(cluster):
    data = chosen(400, 6).assign(c=np.arange(400) // 5)
    options = {"weights": "w", "cluster": cluster, "as_published": True}
    result = fit(data, "y ~ x | g | d ~ z + z2", [0.4], **options)
    slow, effect = Slow.of(data, ("z", "z2"), True, True), column(result)[0]
    e = slow.y - effect * slow.d - slow.controls @ slow.coefficients(effect, 0.4)[1:]
    spread = np.sqrt(np.cov(e, aweights=slow.w, ddof=0))
    width = 1.0592 * spread * (slow.w.sum() ** 2 / (slow.w @ slow.w)) ** -0.2
    j = slow.p.T * slow.w * stats.norm.pdf(e, scale=width) @ np.c_[slow.d, slow.controls]
    on = np.abs(e) < 1e-8
    psi = np.where(on, 0, 0.4 - (e < 0))
    balance = -np.bincount(data.g, slow.w * psi) / np.bincount(data.g, slow.w * on)
    psi[on] = balance.clip(-0.6, 0.4)[data.g[on]]
    scores = pd.DataFrame(np.linalg.solve(j, slow.p.T * slow.w * psi).T)
    sums = scores.groupby(data.c).sum() if cluster else scores
    found = [column(result, "std_error", term)[0] for term in "dx"]
    np.testing.assert_allclose(found, np.sqrt((sums**2).sum())[:2], rtol=1e-4)


def test_default_errors_approach_the_limit_in_theory():
    """With normal errors of one density, J is that density times a covariance."""
    data = chosen(20_000, 7, endogeneity=0)
    result = fit(data, quantiles=[0.25])
    limit = np.sqrt(0.25 * 0.75 / len(data)) / stats.norm.pdf(stats.norm.ppf(0.25))
    assert column(result, "std_error")[0] == pytest.approx(limit / data.d.cov(data.z), rel=0.1)


def test_first_stage_is_the_squared_hc2_t_statistic():
    data = chosen(300, 8, strength=0.5)
    x = np.column_stack([data.z, data.x, np.ones(300)])
    solver = np.linalg.pinv(x)
    errors = data.d - x @ solver @ data.d
    variance = np.sum((solver[0] * errors) ** 2 / (1 - np.diag(x @ solver)))
    found = fit(data).details.first_stage
    assert found["f_statistic"] == pytest.approx((solver[0] @ data.d) ** 2 / variance)
    restricted = np.linalg.lstsq(x[:, 1:], data.d)[1][0]
    assert found["partial_r_squared"] == pytest.approx(1 - errors @ errors / restricted)


def test_with_no_controls_the_robust_test_is_near_a_test_of_signs():
    data = chosen(2000, 9)
    below = data.y - 0.8 * data.d < np.median(data.y - 0.8 * data.d)
    found = robust_p_value(data, 0.8, "y ~ 1 | d ~ z")
    expected = stats.ttest_ind(data.z[below], data.z[~below]).pvalue
    assert stats.norm.isf(found / 2) == pytest.approx(stats.norm.isf(expected / 2), rel=0.02)


def test_the_set_holds_the_effects_that_the_test_accepts():
    data = chosen(500, 10)
    ((lower, upper),) = stretches(fit(data))
    margin = 0.1 * (upper - lower)
    assert max(robust_p_value(data, null) for null in (lower - margin, upper + margin)) < 0.05
    assert min(robust_p_value(data, null) for null in (lower + margin, upper - margin)) > 0.05


def test_an_irrelevant_instrument_warns_and_bounds_nothing():
    result = fit(chosen(400, 11), "y ~ x | d ~ noise")
    assert "weak_instruments" in codes(result)
    assert (stretches(result)[0][0], stretches(result)[-1][1]) == (-np.inf, np.inf)


def test_instruments_that_disagree_leave_the_set_empty():
    data = chosen(1000, 12)
    assert stretches(fit(data.assign(y=data.y + data.z2), "y ~ x | d ~ z + z2")) == []


def test_an_instrument_that_moves_only_high_ranks_is_weak_at_low_ones():
    rng = np.random.default_rng(13)
    z, rank = rng.integers(0, 2, 2000), rng.standard_normal(2000)
    d = np.where(rank > 0, z, rng.integers(0, 2, 2000))
    data = pd.DataFrame({"y": d + rank, "d": d, "z": z})
    result = fit(data, "y ~ 1 | d ~ z", [0.1, 0.8])
    assert result.details.first_stage["f_statistic"] > 500
    (warning,) = (each for each in result.warnings if each.code == "weak_instruments")
    assert warning.message.startswith("At quantile 0.1,")


@pytest.mark.parametrize("instrument", ["x * 2", "1.0", "orthogonal"])
def test_an_instrument_that_moves_nothing_is_refused(instrument):
    data = chosen(100, 14)
    x = np.column_stack([np.ones(100), data.x, data.d])
    data["orthogonal"] = data.z - x @ np.linalg.lstsq(x, data.z)[0]
    with pytest.raises(InputError) as caught:
        fit(data.assign(z=data.eval(instrument)))
    assert caught.value.code == "irrelevant_instruments"


def test_a_redundant_instrument_is_left_out():
    data = chosen(300, 15)
    result = fit(data.assign(z2=data.z + data.x), "y ~ x | d ~ z + z2")
    assert "instruments_removed" in codes(result)
    np.testing.assert_allclose(column(result), column(fit(data)))


def arms(offered, others):
    """Take each arm of the instrument as lists of the untreated and the treated outcomes."""
    rows = [(y, d, z) for z, arm in enumerate((others, offered)) for d in (0, 1) for y in arm[d]]
    return pd.DataFrame(rows * 3, columns=["y", "d", "z"], dtype=float)


def test_several_roots_are_all_listed():
    """As a rises, the arms' medians of y - a d fall in turns: each overtakes the other."""
    data = arms(([-50, 20], [20, -500, 500]), ([-100, 0], [500, -500, 150]))
    data = pd.concat([data, pd.DataFrame({"y": [-900, 900], "d": 1, "z": 1})])
    result = fit(data, "y ~ 1 | d ~ z")
    found = [each["estimate"] for each in result.details.roots]
    medians = [(data.y - effect * data.d).groupby(data.z).median() for effect in found]
    assert len(found) > 1
    np.testing.assert_allclose(np.diff(medians), 0, atol=1e-6)
    assert "several_roots" in codes(result)


def test_no_root_gives_no_estimate():
    """Most rows of each arm are untreated, and those of one lie wholly above the other's."""
    data = arms((np.linspace(10, 11, 30), range(10)), (np.linspace(0, 1, 38), range(2)))
    result = fit(data, "y ~ 1 | d ~ z")
    assert "no_root" in codes(result)
    assert not result.details.roots
    assert np.isnan(column(result)).all()
    with pytest.raises(InputError, match="finds no effect"):
        fit(data, "y ~ 1 | d ~ z", method="subsampling")


def test_a_stretch_of_roots_is_listed_by_its_ends():
    """Both arms' medians are the untreated zeros, until the treated at 3 or -2 have crossed."""
    data = arms(([0] * 6, [3] * 10 + [-2] * 10), ([0] * 24, [3, -2]))
    result = fit(data, "y ~ 1 | d ~ z")
    assert [each["estimate"] for each in result.details.roots] == pytest.approx([-2, 3], abs=1e-5)
    assert -2 <= column(result)[0] <= 3
    assert {"several_roots", "tied_outcome"} <= set(codes(result))


def test_stretches_of_known_functions():
    functions = [np.sin, lambda x: x - x.clip(1.2, 1.4), lambda x: np.minimum(x, 0), np.cosh]

    def values(at, points):
        return np.array([functions[k](x) for k, x in zip(at, points, strict=True)])

    at, points = np.arange(4).repeat(9), np.tile(np.arange(-4.0, 5), 4)
    tolerances = np.full(4, 1e-12), np.full(4, 1e-8)
    owners, ends = roots.stretches(values, at, points, values(at, points), *tolerances)
    expected = [(0, -np.pi, -np.pi), (0, 0, 0), (0, np.pi, np.pi), (1, 1.2, 1.4), (2, 0, 4)]
    np.testing.assert_allclose(sorted(zip(owners, *ends, strict=True)), expected, atol=1e-7)


def test_a_grid_gives_its_point_with_the_least_coefficient():
    data, grid = chosen(161, 16), np.linspace(0, 2, 21)
    slow, result = Slow.of(data), fit(data, grid=grid.tolist())
    best = grid[np.argmin([abs(slow.coefficients(effect, 0.5)[0]) for effect in grid])]
    assert column(result).tolist() == [best] == [each["estimate"] for each in result.details.roots]
    assert not {"no_root", "poor_grid"} & set(codes(result))


def test_the_faults_of_a_grid():
    data = chosen(500, 17)
    assert "no_root" in codes(fit(data, grid=[3, 3.01, 3.02]))
    assert "poor_grid" in codes(fit(data, grid=[-1, 0, 1, 2, 3]))
    short = (column(fit(data)) + np.linspace(-0.1, 0.1, 5)).tolist()
    assert "poor_grid" not in codes(fit(data, grid=short))
    assert "poor_grid" in codes(fit(data, method="subsampling", grid=short, draws=39))
    with pytest.raises(InputError, match="Leave `grid` out"):
        fit(data, method="crk", cluster="g", grid=short)


def test_large_data_get_their_sets_only_if_a_warning_needs_them(monkeypatch):
    monkeypatch.setattr(estimator, "_MOST_FOR_SETS", 100)
    data = chosen(500, 18)
    assert fit(data).details.get("weak_instrument_set") is None
    assert stretches(fit(data, "y ~ x | d ~ noise"))


@pytest.mark.parametrize(
    "options", [{}, {"method": "subsampling", "draws": 99, "seed": 1}], ids=["fit", "subsampling"]
)
def test_exogeneity_is_rejected_only_if_false(options):
    found = [
        fit(chosen(1500, 19, 1, 1, each), FORMULA, QUARTILES, hypothesis="exogeneity", **options)
        for each in (0, 1)
    ]
    assert found[1].tests[0].p_value <= 0.01 < 0.05 < found[0].tests[0].p_value


def test_the_robust_test_keeps_its_level_with_many_weak_instruments():
    """A test of the first stage's fit alone rejects about a quarter of these."""
    formula = "y ~ x1 | d ~ " + " + ".join(f"z{k}" for k in range(1, 9))
    rejected = 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        z, (x, rank, taste) = rng.standard_normal((8, 300)), rng.standard_normal((3, 300))
        d = (0.05 * z.sum(axis=0) + rank + 0.5 * taste > 0) * 1.0
        data = pd.DataFrame(
            {"y": x + rank, "x1": x, "d": d} | {f"z{k + 1}": z[k] for k in range(8)}
        )
        test = RobustTest(design_of(data, formula), 0.0)
        rejected += test.statistics(np.array([0.5]), np.zeros(1))[0] > test.critical_value
    assert 1 <= rejected <= 11
