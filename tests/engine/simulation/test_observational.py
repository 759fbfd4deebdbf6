"""The true values of `observational` and of a panel, against brute force on large samples."""

import numpy as np
import pytest
from pydantic import ValidationError
from scipy import stats
from scipy.special import expit

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Estimate, Findings
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.api_schemas.specs.processes import FieldStudy, Observational
from quantinfer.engine.jobs import job
from quantinfer.engine.simulation.field_study import FieldSampler
from quantinfer.engine.simulation.observational import ObservationalSampler
from quantinfer.engine.simulation.recording import Recorder
from quantinfer.engine.simulation.summary import summarise

CHOSEN = {"assignment": "chosen", "instruments": 2, "endogeneity": 0.8}


def sample(**fields):
    usual = {"clusters": 400_000, "covariates": 2, "effect": 1, "heterogeneity": 0.8}
    sampler = ObservationalSampler(Observational(name="observational", **usual | fields))
    return sampler, sampler.columns(np.random.default_rng(0))


def t_ratio(values, cluster):
    totals = np.bincount(cluster, values)
    return abs(totals.sum()) / np.sqrt(np.sum(totals**2))


def fitted(truth, data):
    return truth["Intercept"] + sum(truth[term] * data[term] for term in ("d", "x1", "x2"))


@pytest.mark.parametrize(
    "fields",
    [
        {"errors": "lognormal", "treated_share": 0.3},
        {"choice": "continuous", "size": 5, "correlation": 0.4, "instruments_by": "cluster"},
    ],
)
def test_the_structural_quantile_is_independent_of_the_instruments_alone(fields):
    sampler, data = sample(**CHOSEN | fields, clusters=20_000)
    for quantile in (0.2, 0.7):
        truth = sampler.coefficients(quantile, "instrumental")
        scores = quantile - (data["y"] < fitted(truth, data))
        for values in (1, data["x1"], data["z1"], data["z2"], data["treated"]):
            assert t_ratio(scores * values, data["cluster"]) < 4
        assert t_ratio(scores * data["d"], data["cluster"]) > 10
        assert np.isnan(sampler.coefficients(quantile, "quantile_regression")["d"])
        assert np.isnan(sampler.marginal_coefficients(quantile, "all")["d"])
    assert data["d"].mean() == pytest.approx(fields.get("treated_share", 0.5), abs=0.01)


def test_strength_is_the_share_of_the_index_that_the_instruments_explain():
    _, data = sample(**CHOSEN, choice="continuous", strength=0.3, clusters=50_000)
    correlation = np.corrcoef(stats.norm.ppf(data["d"]), data["z1"] + data["z2"])[0, 1]
    assert correlation**2 == pytest.approx(0.3, abs=0.015)


def test_the_latent_quantile_holds_between_the_limits():
    sampler, data = sample(censored_below=0, censored_above=2, clusters=50_000)
    line = fitted(sampler.coefficients(0.3, "censored"), data)
    scores = (0.3 - (data["y"] < line)) * ((data["lower"] < line) & (line < data["upper"]))
    for values in (1, data["d"], data["x1"]):
        assert t_ratio(scores * values, data["cluster"]) < 4
    assert (data["y"].min(), data["y"].max()) == (0, 2)
    assert np.isnan(sampler.coefficients(0.3, "quantile_regression")["d"])
    assert np.isnan(sampler.marginal_coefficients(0.1, "rif")["d"])


@pytest.mark.parametrize("estimand", ["all", "treated"])
@pytest.mark.parametrize("errors", ["normal", "exponential"])
def test_marginal_effects_are_those_of_the_potential_outcomes(estimand, errors):
    sampler, data = sample(assignment="confounded", confounding=1.5, errors=errors)
    d, total = data["d"], data["x1"] + data["x2"]
    assert t_ratio((d - expit(1.5 * total / np.sqrt(2))) * total, data["cluster"]) < 4
    u = (data["y"] - total - d) / (1 + 0.8 * d)
    rows = d >= (estimand == "treated")
    for quantile in (0.2, 0.8):
        without, under = (np.quantile(y[rows], quantile) for y in (total + u, total + 1 + 1.8 * u))
        truth = sampler.marginal_coefficients(quantile, estimand)
        assert [truth["Intercept"], truth["d"]] == pytest.approx(
            [without, under - without], abs=0.02
        )
    assert np.isnan(sampler.marginal_coefficients(0.5, "trimmed")["d"])


@pytest.mark.parametrize(
    "fields",
    [
        {"assignment": "confounded", "treated_share": 0.3},
        {"assignment": "confounded", "effect": 0, "heterogeneity": 0, "errors": "lognormal"},
        {"assignment": "cluster", "covariates": 0, "errors": "student_t"},
        {"assignment": "chosen", "choice": "continuous", "endogeneity": 0, "errors": "uniform"},
    ],
)
def test_rif_is_the_regression_of_the_influence_function(fields):
    sampler, data = sample(**fields)
    y, terms = data["y"], [term for term in ("d", "x1", "x2") if term in data]
    design = np.column_stack([np.ones(y.size), *(data[term] for term in terms)])
    for quantile in (0.25, 0.7):
        low, q, high = np.quantile(y, [quantile - 0.03, quantile, quantile + 0.03])
        found = np.linalg.lstsq(design, q + (quantile - (y <= q)) * (high - low) / 0.06)[0]
        truth = sampler.marginal_coefficients(quantile, "rif")
        expected = [truth[term] for term in ("Intercept", *terms)]
        assert found == pytest.approx(expected, rel=0.025, abs=0.02)


def test_a_study_asks_for_the_estimand_of_each_method():
    process = {"name": "observational", "assignment": "confounded", "heterogeneity": 1}
    study = {"method": "simulation", "process": process, "seed": 0}
    for fields, estimand in (
        ({"estimator": "rif"}, "rif"),
        ({"estimator": "reweighted"}, "all"),
        ({"estimator": "reweighted", "effect_on": "treated"}, "treated"),
        ({"estimator": "reweighted", "trim": 0.1}, "trimmed"),
    ):
        method = {"method": "fit", "formula": "y ~ d + x1"} | fields
        inputs = job.validate(parse_spec(study | {"methods": [method]}), None, Limits())
        truth = inputs.truth(0, 0, 0.8)
        np.testing.assert_equal(truth, inputs.samplers[0].marginal_coefficients(0.8, estimand))


def test_a_panel_has_effects_in_location_and_scale_that_move_with_the_dose():
    fields = {"clusters": 30, "size": 4000, "assignment": "exposure", "correlation": 0}
    fields |= {"cluster_effects": 1, "scale_effects": 0.5, "effect": 1, "heterogeneity": 2}
    sampler = FieldSampler(FieldStudy(name="field_study", **fields))
    data = sampler.columns(np.random.default_rng(0))
    y, d = (data[name].reshape(30, -1) for name in "yd")
    levels, scales = (y - d).mean(axis=1), (y - d).std(axis=1) - 2 * d.mean(axis=1)
    assert np.corrcoef([levels, np.log(scales), d.mean(axis=1)]).min() > 0.9
    rest = y - sampler.coefficients(0.8, "moments")["d"] * d
    scores = 0.8 - (rest < np.quantile(rest, 0.8, axis=1, keepdims=True))
    assert t_ratio((scores * d).ravel(), np.arange(d.size)) < 4
    assert np.isnan(sampler.marginal_coefficients(0.8, "rif")["d"])


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"assignment": "confounded", "covariates": 0}, "covariates"),
        ({"choice": "continuous"}, "chosen"),
        ({"censored_below": 1, "censored_above": 1}, "less than"),
    ],
)
def test_an_incoherent_process_is_refused(fields, cause):
    with pytest.raises(ValidationError, match=cause):
        Observational(name="observational", **fields)


def test_an_unbounded_interval_covers_and_has_no_width():
    study = {"method": "simulation", "process": {"name": "observational"}, "replications": 2}
    spec = parse_spec(study | {"methods": [{"method": "fit", "formula": "y ~ d"}]})
    recorder = Recorder(0, 2)
    for unit, ends in enumerate([{"unbounded": True}, {"ci_lower": 1, "ci_upper": 3}]):
        rows = [Estimate(term="d", quantile=0.5, estimate=2, **ends)]
        found = Findings(method="fit", n_obs=9, n_clusters=None, quantiles=[0.5], estimates=rows)
        recorder.add(unit, 0, found, lambda quantile: {"d": 0.0})
    (row,) = summarise(spec, [recorder.part()]).details.accuracy
    assert (row.coverage, row.width) == (0.5, 2)
