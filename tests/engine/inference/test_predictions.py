import json

import numpy as np
import pandas as pd
import pytest

import quantinfer
from quantinfer import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import table_from_frame
from quantinfer.engine.jobs import job
from tests.requirements import run_r

RNG = np.random.default_rng(0)
N = 601
DATA = pd.DataFrame(
    {
        "x": RNG.uniform(1, 9, N),
        "z": RNG.normal(3, 1, N),
        "g": RNG.choice(["a", "b", "c"], N, p=[0.25, 0.5, 0.25]),
        "site": RNG.integers(40, size=N),
        "year": RNG.integers(2001, 2008, size=N),
        "w": RNG.uniform(0.5, 2, N),
    }
).eval("y = x + z + 0.1 * site + (g == 'b')")
DATA["y"] += DATA.x * RNG.normal(0, 0.3, N)
QUANTILES = [0.23, 0.51, 0.77]
METHODS = ["fit", "wild_bootstrap", "subsampling"]


def run(method="fit", data=DATA, **fields):
    draws = {} if method == "fit" else {"draws": 99}
    spec = {"method": method, "quantiles": QUANTILES, "seed": 1, **draws, **fields}
    return quantinfer.run(data, spec, progress=False)


def field(result, name):
    """Return (points, quantiles) values."""
    values = [getattr(row, name) for row in result.predictions]
    return np.array(values, float).reshape(-1, len(result.quantiles))


def codes(result):
    return [notice.code for notice in result.warnings]


@pytest.fixture(scope="module")
def from_r(tmp_path_factory):
    path = tmp_path_factory.mktemp("predictions") / "data.csv"
    DATA.to_csv(path, index=False)
    script = """
    library(splines); d <- read.csv(commandArgs(TRUE)[1]); taus <- c(.23, .51, .77)
    new <- data.frame(x = rep(c(2, 5, 8), each = 2), g = c("a", "c"), z = mean(d$z))
    each <- function(f) suppressWarnings(lapply(taus, f))
    curved <- y ~ ns(x, df = 3) + poly(z, 2) + g
    cat(toJSON(digits = NA, list(
      nid = each(function(t) predict(rq(curved, t, d), new, interval = "confidence", se = "nid")),
      effects = suppressWarnings(predict(
        rq(y ~ bs(x, df = 4) + z + factor(site) + factor(year), taus, d, weights = w), d))
    )))
    """
    return {name: np.array(values) for name, values in json.loads(run_r(script, path)).items()}


def test_predictions_and_intervals_are_those_of_quantreg(from_r):
    formula, at = "y ~ ns(x, df=3) + poly(z, 2) + g", {"x": [2, 5, 8], "g": ["a", "c"]}
    result = run(formula=formula, predict_at=at, standard_errors="nid")
    assert [row.at for row in result.predictions[:6:3]] == [{"x": 2, "g": "a"}, {"x": 2, "g": "c"}]
    assert result.prediction_context.held == {"z": pytest.approx(DATA.z.mean())}
    for k, name in enumerate(("estimate", "ci_lower", "ci_upper")):
        np.testing.assert_allclose(field(result, name), from_r["nid"][:, :, k].T, atol=1e-6)


def test_a_rank_interval_is_that_of_the_intercept_at_the_point():
    result = run(formula="y ~ x + g", predict_at={"x": [2, 8], "g": "a"}, standard_errors="rank")
    moved = run(formula="y ~ I(x - 8) + g", standard_errors="rank").to_frame()[:3]
    for name in ("estimate", "std_error", "ci_lower", "ci_upper"):
        np.testing.assert_allclose(field(result, name)[1], moved[name], rtol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_fixed_effects_are_averaged_over_the_rows_that_fit_the_point(method, from_r):
    model = {"formula": "y ~ bs(x, df=4) + z | site + year", "weights": "w"}
    result = run(method, **model, predict_at={"x": [4], "year": [2002, 2005]})
    np.testing.assert_allclose(result.predict(DATA, rearrange=False), from_r["effects"], atol=1e-7)
    point = DATA.assign(x=4, z=np.average(DATA.z, weights=DATA.w))
    fitted = result.predict(point, rearrange=False)
    means = [np.average(fitted[k], 0, DATA.w[k]) for k in (DATA.year == 2002, DATA.year == 2005)]
    np.testing.assert_allclose(field(result, "estimate"), means)
    np.testing.assert_allclose(
        result.predict(point[["x", "z"]][:1]), [np.average(fitted, 0, DATA.w)]
    )
    assert np.isnan(field(result, "ci_lower")).all()
    assert "predictions_without_intervals" in codes(result)


@pytest.mark.parametrize(
    ("method", "fields"),
    [("wild_bootstrap", {"cluster": "site"}), ("subsampling", {"subsample_size": 200})],
)
def test_resampled_errors_are_those_of_the_intercept_at_the_point(method, fields):
    fields = fields | {"as_published": True}
    result = run(method, formula="y ~ x", predict_at={"x": [3, 6]}, **fields)
    moved = run(method, formula="y ~ I(x - 6)", **fields).to_frame()[:3]
    for name in ("estimate", "std_error", "ci_lower", "ci_upper", "band_lower", "band_upper"):
        np.testing.assert_allclose(field(result, name)[1], moved[name], rtol=1e-7)


def test_a_regressor_s_origin_does_not_matter_beside_a_large_factor():
    fields = {"formula": "y ~ x + C(year)", "cluster": "site", "quantiles": [0.07]}
    near = run("wild_bootstrap", predict_at={"x": [5]}, **fields)
    far = run("wild_bootstrap", DATA.assign(x=DATA.x + 2000), predict_at={"x": [2005]}, **fields)
    np.testing.assert_allclose(field(near, "std_error"), field(far, "std_error"), rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_chunks_and_the_order_of_rows_do_not_matter_and_estimates_stay(method):
    fields = {"formula": "y ~ poly(x, 2) + z + g", "cluster": "site"}
    whole, plain = run(method, **fields, predict_at={"x": [3, 6]}), run(method, **fields)
    spec, table = parse_spec(whole.provenance.spec), table_from_frame(DATA[::-1], Limits())
    pieces = job.run(spec, table, step=2 if method == "fit" else 40)
    assert pieces.prediction_context == whole.prediction_context
    assert whole.prediction_context.held["g"] == "b"
    np.testing.assert_allclose(field(pieces, "ci_upper"), field(whole, "ci_upper"), rtol=1e-9)
    assert (whole.estimates, whole.tests) == (plain.estimates, plain.tests)
    assert "predictions" not in plain.model_dump()


def test_quantiles_that_cross_are_sorted_with_their_intervals():
    quantiles = [0.8, 0.2, 0.5]
    result = run("wild_bootstrap", formula="y ~ x", predict_at={"x": [5, -40]}, quantiles=quantiles)
    raw = result.predict({"x": [5, -40]}, rearrange=False).to_numpy()[:, [1, 2, 0]]
    assert raw[1, 0] > raw[1, 2]
    names = ("band_lower", "ci_lower", "estimate", "ci_upper", "band_upper")
    curves = np.array([field(result, name)[:, [1, 2, 0]] for name in names])
    np.testing.assert_allclose(curves[2], np.sort(raw))
    np.testing.assert_allclose(result.predict({"x": [5, -40]}), field(result, "estimate"))
    assert (np.diff(curves, axis=0) >= 0).all()
    assert (np.diff(curves[:, 1]) >= 0).all()
    assert {"predictions_rearranged", "predictions_extrapolate"} <= set(codes(result))


def test_a_point_in_one_cluster_has_no_interval():
    at = {"site": [3], "x": [5]}
    result = run(formula="y ~ x + C(site)", cluster="site", predict_at=at, quantiles=[0.5])
    assert result.predictions[0].estimate is not None
    assert result.predictions[0].ci_lower is None
    assert "predictions_without_intervals" in codes(result)


def test_the_scatter_is_bounded_and_can_be_left_out():
    at = {"g": ["a", "c"], "x": [2, 4, 6]}
    scatter = run(formula="y ~ x * g", predict_at=at, scatter_rows=50).prediction_context.scatter
    rows = set(zip(scatter.x, scatter.y, scatter.groups["g"], strict=True))
    assert len(rows) == 50
    assert rows <= set(zip(DATA.x, DATA.y, DATA.g.replace("b", None), strict=True))
    assert (
        run(formula="y ~ x * g", predict_at=at, scatter_rows=0).prediction_context.scatter.x == []
    )


@pytest.mark.parametrize(
    ("at", "words"),
    [
        ({"xx": [1]}, "no column 'xx'"),
        ({"w": [1]}, "not a regressor"),
        ({"x": [1], "X": [2]}, "given twice"),
        ({"x": [1, 1.0]}, "listed once"),
        ({"x": ["nan"]}, "finite"),
        ({"x": ["many"]}, "Give a number"),
        ({"x": [1, 0]}, "undefined at x = 0"),
        ({"x": [-1]}, "undefined at x = -1"),
        ({"g": ["d"]}, "No row holds 'd'"),
        ({"year": [1999]}, "no level '1999'"),
        ({"x": list(range(1, 600)), "g": ["a", "b"]}, "1,198 points"),
    ],
)
def test_bad_points_are_refused_before_any_fit(at, words):
    spec = parse_spec({"method": "fit", "formula": "y ~ log(x) + g | year", "predict_at": at})
    with pytest.raises(InputError, match=words) as caught:
        job.validate(spec, table_from_frame(DATA, Limits()), Limits())
    assert caught.value.field == "predict_at"


def test_the_draws_of_predictions_count_towards_memory():
    fields = {"method": "wild_bootstrap", "formula": "y ~ x", "draws": 50_000}
    table, limits = table_from_frame(DATA, Limits()), Limits(max_job_memory_bytes=2**30)
    job.validate(parse_spec(fields), table, limits)
    with pytest.raises(InputError, match="fewer points"):
        job.validate(parse_spec(fields | {"predict_at": {"x": list(range(500))}}), table, limits)
