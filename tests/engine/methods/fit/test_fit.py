import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import read_table, table_from_arrays
from quantinfer.engine.estimators.protocol import CovarianceChoice
from quantinfer.engine.estimators.quantile_regression.sandwich import sandwich
from quantinfer.engine.jobs import job
from quantinfer.engine.solver import Problem
from tests.requirements import run_r, shared_data

# No group's size times one of these is whole, so that the fixed effects are unique.
QUANTILES = [0.213, 0.517, 0.871]
MODELS = {
    "plain": {"formula": "y ~ x + z"},
    "weighted": {"formula": "y ~ x + z", "weights": "w"},
    "absorbed": {"formula": "y ~ x + z | g"},
    "absorbed_weighted": {"formula": "y ~ x + z | g", "weights": "w"},
}
QUANTREG = """
d <- read.csv(commandArgs(TRUE)[1]); out <- list()
for (model in c("plain", "weighted", "absorbed", "absorbed_weighted")) {
  f <- if (grepl("absorbed", model)) y ~ x + z + factor(g) else y ~ x + z
  d$k <- if (grepl("weighted", model)) d$w else rep(1, nrow(d))
  for (tau in c(0.213, 0.517, 0.871)) {
    m <- rq(f, tau = tau, data = d, weights = k); key <- paste(model, tau)
    for (se in c("iid", "nid", "ker")) for (hs in c(TRUE, FALSE)) {
      unique <- TRUE
      note <- function(w) if (grepl("nonunique", conditionMessage(w))) unique <<- FALSE
      s <- withCallingHandlers(summary(m, se = se, hs = hs), warning = note)
      out[[paste(key, se, hs)]] <- cbind(s$coefficients[2:3, ], unique)
    }
    H <- summary(m, se = "ker", covariance = TRUE)$Hinv
    S <- rowsum(model.matrix(f, d) * d$k * (tau - (resid(m) < -1e-9)), d$cluster)
    out[[paste(key, "cluster")]] <- sqrt(diag(H %*% crossprod(S) %*% H))[2:3]
  }
}
cat(toJSON(out, digits = NA))
"""


def columns(rows=120):
    rng = np.random.default_rng(0)
    cluster = np.arange(rows) % 24
    x, z = rng.uniform(size=rows), rng.normal(size=rows)
    y = 0.2 * x + z + cluster % 4 + rng.normal(size=24)[cluster] + (1 + x) * rng.normal(size=rows)
    w = rng.uniform(0.5, 2, rows)
    return {"y": y, "x": x, "z": z, "w": w, "g": cluster % 4, "cluster": cluster}


def run(data=None, **fields):
    spec = {"method": "fit", "formula": "y ~ x + z", "quantiles": QUANTILES} | fields
    return job.run(parse_spec(spec), table_from_arrays(data or columns()))


def column(result, name, terms=("x", "z")):
    """A field of the estimates, by quantile and term."""
    rows = [[getattr(row, name) for row in result.estimates if row.term == term] for term in terms]
    return np.array(rows).T


def codes(result):
    return {notice.code for notice in result.warnings}


@pytest.fixture(scope="module")
def quantreg(tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "data.csv"
    pd.DataFrame(columns()).to_csv(path, index=False)
    return json.loads(run_r(QUANTREG, path))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("kind", ["iid", "nid", "kernel"])
@pytest.mark.parametrize("bandwidth", ["hall_sheather", "bofinger"])
def test_matches_quantreg(quantreg, model, kind, bandwidth):
    result = run(**MODELS[model], standard_errors=kind, bandwidth=bandwidth, as_published=True)
    option = f"{kind[:3]} {str(bandwidth == 'hall_sheather').upper()}"
    expected = np.array([quantreg[f"{model} {tau} {option}"] for tau in QUANTILES])
    np.testing.assert_allclose(column(result, "estimate"), expected[..., 0], rtol=1e-9)
    # quantreg subtracts 1.5e-8 from each gap between fitted quantiles, some of which are small.
    rtol = 1e-5 if kind == "nid" else 1e-8
    # Where quantreg says that an auxiliary fit is not unique, it may pick another optimum.
    unique = expected[:, 0, 4] == 1
    assert unique.any()
    np.testing.assert_allclose(column(result, "std_error")[unique], expected[unique, :, 1], rtol)
    p_values = np.array([test.p_value for test in result.tests])
    np.testing.assert_allclose(p_values[unique], expected[unique, 0, 3], atol=rtol)


@pytest.mark.parametrize("model", MODELS)
def test_clustered_matches_a_dense_sandwich_in_r(quantreg, model):
    result = run(**MODELS[model], cluster="cluster", standard_errors="cluster")
    expected = np.array([quantreg[f"{model} {tau} cluster"] for tau in QUANTILES])
    np.testing.assert_allclose(column(result, "std_error"), expected, rtol=1e-8)
    widths = column(result, "ci_upper") - column(result, "estimate")
    np.testing.assert_allclose(widths, stats.t.ppf(0.975, 23) * expected, rtol=1e-8)


def test_iid_errors_take_weights_as_sampling_weights():
    data = columns()
    x, w = np.column_stack([np.ones(120), data["x"], data["z"]]), data["w"]
    bread = np.linalg.inv(x.T * w @ x)
    shape = bread @ (x.T * w**2 @ x) @ bread
    for covariance in run(weights="w", standard_errors="iid").details.covariance:
        np.testing.assert_allclose(np.divide(covariance, covariance[0][0]), shape / shape[0, 0])


def test_star():
    formula = "pscore ~ small + regaide + black + girl + poor + tblack + texp + tmasters | school"
    spec = {"method": "fit", "formula": formula, "cluster": "classid", "quantiles": [0.1, 0.5, 0.9]}
    result = job.run(parse_spec(spec), read_table(shared_data("star.csv"), None, Limits()))
    assert result.objective == pytest.approx(
        [21821.0391841, 51918.803931, 20061.9116462], rel=1e-10
    )
    small = column(result, "estimate", ["small"])[:, 0]
    assert small[[0, 2]] == pytest.approx([2.560804, 5.586381], abs=1e-6)
    assert (result.n_obs, result.n_clusters, codes(result)) == (5727, 317, set())


def test_fixed_effects_need_no_dummy_matrix():
    rng = np.random.default_rng(0)
    rows, groups = 20_000, 2000
    problem = Problem(rng.normal(size=(rows, 2)), np.zeros(rows), None, np.arange(rows) % groups)
    tracemalloc.start()
    choice = CovarianceChoice("cluster", "hall_sheather", False)
    estimate = sandwich(problem, [0.5], rng.normal(size=(1, rows)), [problem.groups], choice)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.isfinite(estimate.covariance).all()
    assert peak < 8 * groups**2 / 4


@pytest.mark.parametrize("alternative", ["greater", "less"])
def test_one_sided_with_a_null_per_quantile(alternative):
    result = run(target="z", null=[0.8, 1.0, 1.2], alternative=alternative, standard_errors="nid")
    ratio = (column(result, "estimate")[:, 1] - [0.8, 1.0, 1.2]) / column(result, "std_error")[:, 1]
    tail = stats.t.sf if alternative == "greater" else stats.t.cdf
    assert [test.p_value for test in result.tests] == pytest.approx(tail(ratio, 117))


def test_estimates_alone():
    result = run(standard_errors="none")
    assert result.tests == []
    assert {row.std_error for row in result.estimates} == {None}
    np.testing.assert_array_equal(column(result, "estimate"), column(run(), "estimate"))


def test_intercept_alone_gives_the_sample_quantiles():
    result = run(formula="y ~ 1")
    expected = np.quantile(columns()["y"], QUANTILES, method="inverted_cdf")
    assert [row.estimate for row in result.estimates] == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["nid", "kernel"])
def test_mostly_zeros_never_gives_a_zero_standard_error(kind):
    data = columns()
    data["y"] = np.where(np.arange(120) % 10 == 0, 1 + data["x"], 0.0)
    result = run(data, standard_errors=kind, quantiles=[0.3, 0.5])
    assert {row.std_error for row in result.estimates} == {None}
    assert result.tests == []
    assert {"tied_outcome", "no_standard_error"} <= codes(result)


def test_a_dummy_for_one_row_loses_only_its_own_standard_error():
    data = columns()
    data["z"] = (np.arange(120) == 0).astype(float)
    result = run(data, standard_errors="nid")
    errors = column(result, "std_error")
    assert set(errors[:, 1]) == {None}
    assert np.all((errors[:, 0] > 0.1) & (errors[:, 0] < 2))
    assert "no_standard_error" in codes(result)


def test_says_when_clusters_are_ignored_or_few():
    assert "clusters_ignored" in codes(run(cluster="cluster", standard_errors="kernel"))
    assert "few_clusters" in codes(run(cluster="g"))
    with pytest.raises(InputError, match="need `cluster`"):
        run(standard_errors="cluster")
