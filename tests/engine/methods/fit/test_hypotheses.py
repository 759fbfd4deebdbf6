"""Contrasts and joint tests, against quantreg and against the model in other coordinates."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import quantinfer
from quantinfer.api_schemas.errors import InputError
from quantinfer.reports import reading
from tests.requirements import run_r

QUANTILES = [0.263, 0.517, 0.771]
QUANTREG = """
d <- read.csv(commandArgs(TRUE)[1]); taus <- c(0.263, 0.517, 0.771); out <- list()
fits <- lapply(taus, function(tau) rq(y ~ x + z, tau = tau, data = d))
for (se in c("nid", "ker")) {
  tests <- function(joint) anova(fits[[1]], fits[[2]], fits[[3]], se = se, joint = joint)$table
  out[[se]] <- unname(as.matrix(rbind(tests(TRUE), tests(FALSE))[, 3:4]))
}
out$factor <- unlist(anova(rq(y ~ x + g, 0.517, d), rq(y ~ x, 0.517, d))$table[3:4])
scores <- lapply(fits, function(m) {
  sums <- rowsum(model.matrix(~ x + z, d) * (m$tau - (resid(m) < -1e-9)), d$cluster)
  (sums %*% summary(m, se = "ker", covariance = TRUE)$Hinv)[, 2:3]
})
steps <- cbind(scores[[2]] - scores[[1]], scores[[3]] - scores[[1]])
gaps <- c(coef(fits[[2]])[2:3], coef(fits[[3]])[2:3]) - coef(fits[[1]])[2:3]
out$cluster <- drop(gaps %*% solve(crossprod(steps), gaps))
cat(toJSON(out, digits = NA))
"""


def columns(rows=360):
    rng = np.random.default_rng(0)
    cluster, x, z = np.arange(rows) % 45, rng.uniform(size=rows), rng.normal(size=rows)
    y = 0.5 * x + z + 0.4 * rng.normal(size=45)[cluster] + (1 + x) * rng.normal(size=rows)
    g, w = rng.choice(list("abc"), rows), rng.uniform(0.5, 2, rows)
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "w": w, "cluster": cluster})


def fit(data=None, **fields):
    spec = {"method": "fit", "formula": "y ~ x + z", "quantiles": QUANTILES} | fields
    return quantinfer.run(columns() if data is None else data, spec, progress=False)


def numbers(result, term):
    rows = [row for row in result.estimates if row.term == term]
    return np.array([[row.estimate, row.std_error, row.ci_lower, row.ci_upper] for row in rows])


def p_values(result):
    return [test.p_value for test in result.tests]


@pytest.fixture(scope="module")
def quantreg(tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "data.csv"
    columns().to_csv(path, index=False)
    return json.loads(run_r(QUANTREG, path))


@pytest.mark.parametrize("kind", ["nid", "kernel"])
def test_equal_slopes_match_anova_rq(quantreg, kind):
    result = fit(hypothesis="constant_effect", standard_errors=kind)
    assert [test.term for test in result.tests] == [None, "x", "z"]
    found = [[test.statistic, test.p_value] for test in result.tests]
    np.testing.assert_allclose(found, quantreg[kind[:3]], rtol=1e-5)
    alone = fit(hypothesis="constant_effect", standard_errors=kind, target="z")
    assert p_values(alone) == pytest.approx(p_values(result)[2:])


def test_clustered_equal_slopes_are_hotelling_s_test(quantreg):
    test = fit(hypothesis="constant_effect", cluster="cluster").tests[0]
    assert test.statistic == pytest.approx(quantreg["cluster"][0] * 41 / (4 * 44))
    assert test.p_value == pytest.approx(stats.f.sf(test.statistic, 4, 41))


def test_a_factor_is_tested_whole_as_anova_rq_does(quantreg):
    result = fit(formula="y ~ x + g", target="g", quantiles=[0.517], standard_errors="nid")
    (test,) = result.tests
    assert [test.statistic, test.p_value] == pytest.approx(quantreg["factor"], rel=1e-5)
    assert reading.chosen_terms(result, None) == ["g[T.b]", "g[T.c]"]


@pytest.mark.parametrize(
    "fields",
    [
        {"standard_errors": "nid"},
        {"standard_errors": "cluster", "cluster": "cluster", "weights": "w"},
        {"standard_errors": "rank"},
        {"standard_errors": "rank", "cluster": "cluster", "weights": "w", "alternative": "less"},
    ],
)
@pytest.mark.parametrize(
    ("text", "name", "formula"),
    [
        ("2*z - x = 1", "2 z - x", "y ~ I(-x) + I(z + 2*x) | g"),
        ("x + Intercept/4 = 1", "x + 0.25 Intercept", "y ~ 0 + x + I(1 - x/4) + z"),
    ],
)
def test_a_contrast_is_a_coefficient_in_other_coordinates(fields, text, name, formula):
    effects = " | g" * ("|" in formula)
    result = fit(formula=f"y ~ x + z{effects}", restrictions=text, **fields)
    other = fit(formula=formula, null=1, **fields)
    assert reading.all_terms(result)[-1:] == reading.chosen_terms(result, None) == [name]
    np.testing.assert_allclose(numbers(result, name), numbers(other, other.details.target), 1e-7)
    assert p_values(result) == pytest.approx(p_values(other))
    means = result.details.least_squares[name], other.details.least_squares[other.details.target]
    assert means[0] == pytest.approx(means[1])


def test_weights_may_differ_by_quantile():
    fields = {"standard_errors": "rank", "cluster": "cluster"}
    result = fit(restrictions=[{"terms": {"x": 1, "z": [1, 2, 3]}, "null": 2}], **fields)
    last = fit(restrictions="x + 3*z = 2", quantiles=QUANTILES[2:], **fields)
    np.testing.assert_allclose(numbers(result, "x + w(τ) z")[2:], numbers(last, "x + 3 z"))
    assert p_values(result)[2:] == pytest.approx(p_values(last))


def test_the_joint_rank_test_is_the_quadratic_form_of_the_scores():
    data, tau = columns(), 0.517
    fields = {"formula": "y ~ 0 + x + z", "quantiles": [tau], "standard_errors": "rank"}
    # With nothing left to net out, no density enters.
    x = data[["x", "z"]].to_numpy()
    score = x.T @ (tau - (data.y < x @ [0.4, 0.9]))
    statistic = score @ np.linalg.solve(x.T @ x, score) / (2 * tau * (1 - tau))
    (test,) = fit(restrictions="x = 0.4, z = 0.9", **fields).tests
    assert test.statistic == pytest.approx(statistic)
    assert test.p_value == pytest.approx(stats.f.sf(statistic, 2, 358))


def test_the_joint_rank_test_is_near_that_of_a_homoskedastic_model():
    data, tau = columns(), 0.517
    kept = np.column_stack([np.ones(360), data.z])
    tested = pd.get_dummies(data.g).to_numpy(float)[:, 1:]
    dual = optimize.linprog(-data.y, A_eq=kept.T, b_eq=np.zeros(2), bounds=(tau - 1, tau)).x
    net = tested - kept @ np.linalg.lstsq(kept, tested)[0]
    statistic = dual @ net @ np.linalg.solve(net.T @ net, dual @ net) / (2 * tau * (1 - tau))
    result = fit(formula="y ~ z + g", target="g", quantiles=[tau], standard_errors="rank")
    assert result.tests[0].statistic == pytest.approx(statistic, rel=0.03)


@pytest.mark.parametrize("kind", ["cluster", "rank"])
def test_a_factor_s_test_does_not_depend_on_its_reference_level(kind):
    fields = {"cluster": "cluster", "standard_errors": kind}
    first = fit(formula="y ~ x + g", target="g", **fields)
    text = "C(g, ref='c')[a] = C(g, ref='c')[b] = 0"
    second = fit(formula="y ~ x + C(g, ref='c')", restrictions=text, **fields)
    assert p_values(first) == pytest.approx(p_values(second))


def test_citations_name_what_ran():
    def authors(**fields):
        return [text.split(" (")[1][:4] for text in reading.citations(fit(**fields))]

    assert authors(quantiles=[0.5]) == ["1978", "1992"]
    assert authors(cluster="g") == ["1978", "1994"]
    assert authors(cluster="cluster", hypothesis="constant_effect") == ["1978", "2016", "1982"]


def test_a_poor_density_names_a_test_of_equal_slopes_that_runs():
    result = fit(formula="round(y) ~ x + z", hypothesis="constant_effect")
    (notice,) = (each for each in result.warnings if each.code == "poor_density")
    assert 'wild_bootstrap with the same hypothesis and the target "."' in notice.message
    remedy = {"method": "wild_bootstrap", "target": ".", "draws": 39, "seed": 0}
    other = fit(formula="round(y) ~ x + z", hypothesis="constant_effect", **remedy)
    assert other.tests[0].hypothesis == result.tests[0].hypothesis


@pytest.mark.parametrize(
    ("fields", "code", "field"),
    [
        ({"restrictions": ["x", "height - x"]}, "unknown_term", "restrictions.1"),
        ({"restrictions": "g - x", "formula": "y ~ x + g"}, "ambiguous_term", "restrictions.0"),
        ({"restrictions": "x - x"}, "redundant_restrictions", "restrictions"),
        ({"restrictions": "x = z, z = x"}, "redundant_restrictions", "restrictions"),
        ({"restrictions": [{"terms": {}}]}, "invalid_spec", "restrictions.0.terms"),
        ({"restrictions": "x, z", "alternative": "less"}, "invalid_spec", "alternative"),
        ({"hypothesis": "constant_effect", "standard_errors": "rank"}, "invalid_spec", None),
        ({"hypothesis": "constant_effect", "formula": "y ~ 1"}, "no_target", "formula"),
        (
            {"hypothesis": "constant_effect", "cluster": "g"},
            "too_many_restrictions",
            "restrictions",
        ),
    ],
)
def test_refusals(fields, code, field):
    with pytest.raises(InputError) as refusal:
        fit(**fields)
    assert (refusal.value.code, refusal.value.field) == (code, field)
