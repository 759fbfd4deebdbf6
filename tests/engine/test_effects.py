"""Fixed effects that are held as codes give the results of dummies that are written out."""

import numpy as np
import pytest

import quantinfer
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine import effects
from quantinfer.engine.data import table_from_columns
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.effects import EffectsRegression, SparseDummies
from quantinfer.engine.formula import build_design, building
from tests.engine.released.test_released import assert_holds


def workers_and_firms(seed=0, workers=80, firms=20, years=6):
    """Two markets that no worker moves between, so that one firm's dummy is redundant."""
    rng, half = np.random.default_rng(seed), firms // 2
    worker, year = np.divmod(np.arange(workers * years), years)
    firm = rng.integers(half, size=worker.size) + half * (worker % 2)
    x, d = rng.standard_normal(worker.size) + firm / 5, 1.0 * (rng.random(worker.size) < 0.5)
    y = 0.3 * d + x + np.sin(worker) + np.cos(firm) + year / 3 + rng.standard_normal(worker.size)
    found = {"y": y, "x": x, "d": d, "worker": worker, "firm": firm, "year": year}
    return found | {"w": rng.uniform(0.5, 2, worker.size), "town": worker // 2}


@pytest.mark.parametrize("solution", ["factored", "iterated", "sparse_factors"])
def test_the_regression_leaves_the_residuals_of_least_squares(solution, monkeypatch):
    if solution != "factored":
        monkeypatch.setattr(effects, "FACTORED", 0)
    if solution == "sparse_factors":
        monkeypatch.setattr(effects, "_MOST_STEPS", 1)
    data = workers_and_firms()
    weights = data["w"] * (data["firm"] != 3)
    dummies = SparseDummies.of_levels([data["firm"], data["year"]])
    found = EffectsRegression(data["worker"], 80, dummies, weights).fit(data["y"][None])

    x = np.hstack([np.eye(size)[data[name]] for name, size in SIZES.items()])
    root = np.sqrt(weights)
    residuals = data["y"] - x @ np.linalg.lstsq(x * root[:, None], data["y"] * root)[0]
    assert root * found.residuals[0] == pytest.approx(root * residuals, abs=1e-9)
    fitted = x @ np.append(found.groups[0], found.dummies[0])
    assert fitted + found.residuals[0] == pytest.approx(data["y"], abs=1e-9)


SIZES = {"worker": 80, "firm": 20, "year": 6}


@pytest.mark.parametrize("factored", [0, 100])
def test_the_dummies_that_are_kept_have_the_rank_of_them_all(factored, monkeypatch):
    monkeypatch.setattr(effects, "FACTORED", factored)
    data = workers_and_firms()
    every = SparseDummies.of_levels([data["firm"], data["year"]])
    kept = every.keep(EffectsRegression(data["worker"], 80, every, data["w"]).independent())
    x = np.hstack([np.eye(80)[data["worker"]], kept.written_out()])
    assert np.linalg.matrix_rank(x) == x.shape[1] == 80 + 18 + 5


MODEL = "y ~ d + x | worker + firm + year"
JOBS = {
    "rank": {"method": "fit", "cluster": "town", "predict_at": {"d": [0, 1]}},
    "weighted": {"method": "fit", "weights": "w", "restrictions": ["d - x"]},
    "two_way": {"method": "fit", "cluster": "town + firm", "standard_errors": "cluster"},
    "nid": {"method": "fit", "standard_errors": "nid"},
    "iid": {"method": "fit", "standard_errors": "iid"},
    "tied": {"method": "fit", "formula": MODEL.replace("y ~", "round(y) ~")},
    "collinear": {
        "method": "fit",
        "formula": MODEL.replace("+ x", "+ x + I(2 * firm) + I(x + year)"),
    },
    "wild": {"method": "wild_bootstrap", "cluster": "town", "draws": 19},
    "published": {"method": "wild_bootstrap", "cluster": "town", "draws": 19, "as_published": True},
    "subsampling": {"method": "subsampling", "cluster": "town", "draws": 19},
    "location_scale": {"method": "subsampling", "cluster": "town", "draws": 19}
    | {"hypothesis": "location_scale", "sampling": "exponential"},
    "shift": {"method": "subsampling", "cluster": "town", "draws": 19}
    | {"hypothesis": "constant_effect", "shift_estimator": "least_squares"},
    "scores": {"method": "subsampling", "cluster": "town", "draws": 19, "sampling": "scores"},
    "rif": {"method": "fit", "estimator": "rif", "cluster": "town", "weights": "w"},
    "rif_draws": {"method": "subsampling", "estimator": "rif", "cluster": "town", "draws": 19},
    "moments": {"method": "fit", "estimator": "moments", "cluster": "town"},
    "moments_draws": {"method": "subsampling", "estimator": "moments", "cluster": "town"}
    | {"draws": 19},
    "jackknife": {"method": "fit", "cluster": "town", "time": "year"},
    "jackknife_draws": {"method": "subsampling", "cluster": "town", "draws": 19}
    | {"estimator": "moments", "time": "year", "formula": "y ~ d + x | worker + firm"},
    "checked": {"method": "fit", "estimator": "rif", "check": True, "check_replications": 20},
}


@pytest.mark.parametrize("name", JOBS)
def test_a_job_gives_the_result_of_written_dummies(name, monkeypatch):
    spec = {"formula": MODEL, "quantiles": [0.3, 0.5, 0.7], "seed": 1} | JOBS[name]

    def run():
        result = quantinfer.run(workers_and_firms(), spec, progress=False)
        return result.model_dump(mode="json", exclude={"provenance"})

    written = run()
    monkeypatch.setattr(building, "SPARSE_CELLS", 0)
    # A two-way covariance is made positive in all the columns that are written, dummies too.
    ignored = ("counts", "covariance") if name == "two_way" else ("counts",)
    assert_holds(run(), written, name, ignored)


@pytest.mark.parametrize("cluster", [None, "worker", "town"])
def test_advice_is_that_of_written_dummies(cluster, monkeypatch):
    written = quantinfer.advise(workers_and_firms(), formula=MODEL, cluster=cluster)
    monkeypatch.setattr(building, "SPARSE_CELLS", 0)
    found = quantinfer.advise(workers_and_firms(), formula=MODEL, cluster=cluster)
    assert found.model_copy(update={"methods": written.methods}) == written
    examined = [each for each in found.methods if "not examined" not in each.reason]
    assert examined[0] == written.methods[0]
    assert all(each in written.methods for each in examined)


def test_a_large_default_fit_inverts_the_tested_term_alone(monkeypatch):
    spec = {"method": "fit", "formula": MODEL, "quantiles": [0.5], "cluster": "town"}
    monkeypatch.setattr(rules, "OPERATIONS_TO_INVERT_CONTROLS", 0)
    default, ranked, sandwich = (
        quantinfer.run(workers_and_firms(), spec | {"standard_errors": kind})
        for kind in (None, "rank", "cluster")
    )
    assert "controls_not_inverted" in {notice.code for notice in default.warnings}
    assert default.estimates[0].model_dump() == pytest.approx(ranked.estimates[0].model_dump())
    assert default.tests[0].p_value == pytest.approx(ranked.tests[0].p_value)
    assert default.estimates[1].std_error == pytest.approx(sandwich.estimates[1].std_error)
    assert default.estimates[1].std_error != pytest.approx(ranked.estimates[1].std_error)


@pytest.mark.parametrize(("target", "doubted"), [("d", False), ("I(x > 2)", True)])
def test_a_coarse_outcome_is_doubted_only_if_the_effects_predict_the_term(
    target, doubted, monkeypatch
):
    monkeypatch.setattr(building, "SPARSE_CELLS", 0)
    formula = f"I(y > 3) ~ {target} | worker + firm"
    result = quantinfer.run(workers_and_firms(), method="fit", formula=formula, jitter=True)
    assert ("coarse_outcome" in {notice.code for notice in result.warnings}) == doubted


def test_least_squares_takes_more_levels_than_exact_quantile_regression():
    table = table_from_columns(workers_and_firms(workers=3000, firms=2400), Limits())
    spec = {"method": "fit", "formula": MODEL}
    design = build_design(parse_spec(spec | {"estimator": "rif"}), table, Limits(), absorb="all")
    assert design.x.shape[1] == 2 < Limits().max_terms < design.dummies.width
    with pytest.raises(quantinfer.InputError, match=r"Exact quantile regression .* limit of 2,000"):
        build_design(parse_spec(spec), table, Limits(), absorb="all")
