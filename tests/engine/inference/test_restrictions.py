"""Contrasts in the bootstraps, against the same model in other coordinates."""

import numpy as np
import pytest

import quantinfer
from quantinfer.reports import labels, reading
from tests.engine.methods.fit.test_hypotheses import columns, p_values

FIELDS = ("estimate", "std_error", "ci_lower", "ci_upper", "band_lower", "band_upper")
WILD, PAIRS = {"method": "wild_bootstrap"}, {"method": "subsampling", "sampling": "exponential"}


def run(**fields):
    spec = {"formula": "y ~ x + z", "quantiles": [0.263, 0.517], "cluster": "cluster", "seed": 0}
    return quantinfer.run(columns(), spec | {"draws": 39} | fields, progress=False)


def numbers(result, term):
    return np.array(
        [[row[name] for name in FIELDS] for row in map(dict, reading.curve(result, term))]
    )


@pytest.mark.parametrize(
    "fields",
    [
        WILD,
        WILD | {"weighting": "analytic", "pointwise": "normal"},
        WILD | {"weighting": "none", "hypothesis": "constant_effect"},
        PAIRS,
        PAIRS | {"weighting": "trimmed", "hypothesis": "constant_effect"},
    ],
)
def test_a_contrast_is_a_coefficient_in_other_coordinates(fields):
    result, other = run(restrictions="x = z", **fields), run(formula="y ~ x + I(x + z)", **fields)
    assert reading.all_terms(result) == ["Intercept", "x", "z", "x - z"]
    np.testing.assert_allclose(numbers(result, "x - z"), numbers(other, "x"), rtol=1e-7)
    assert p_values(result) == pytest.approx(p_values(other))


@pytest.mark.parametrize("fields", [WILD, PAIRS])
def test_a_factor_s_name_stands_for_its_levels(fields):
    fields = fields | {"formula": "y ~ x + g"}
    listed = run(restrictions=[{"terms": {"g[T.b]": 1}}, {"terms": {"g[T.c]": 1}}], **fields)
    for result in (run(target="g", **fields), run(restrictions="C(g)", **fields)):
        assert (result.tests, result.estimates) == (listed.tests, listed.estimates)
        assert result.details.target is None


def test_rows_with_weights_by_quantile_keep_names_of_their_own():
    result = run(restrictions=[{"terms": {"x": 1, "z": w}} for w in ([1, 2], [3, 4])], **WILD)
    assert reading.chosen_terms(result, None) == ["x + w(τ) z", "x + w(τ) z (2)"]


def test_a_contrast_reads_in_the_words_of_its_terms():
    result = run(formula="y ~ I(z + 1) + I(x^2)", restrictions="I(z + 1) - 2*I(x^2)", **WILD)
    words = labels.in_words(reading.all_terms(result), [result], {"x": "Age", "z": "Pay"})
    assert list(words.values())[1:] == ["Pay + 1", "Age squared", "Pay + 1 - 2 Age squared"]


def test_the_wild_bootstrap_doubts_many_restrictions_on_few_clusters():
    def codes(**fields):
        return {each.code for each in run(formula="y ~ x + z + g", **WILD, **fields).warnings}

    assert "many_restrictions" in codes(target=".")
    assert "many_restrictions" not in codes(target="x") | codes(target=".", cluster=None)
