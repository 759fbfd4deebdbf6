import numpy as np
import pytest

from tests.engine.inference.few_clusters import reference
from tests.engine.inference.few_clusters.reference import run, supplied


def p_studentized(curves):
    scales = np.sqrt(np.square(curves).mean(axis=0))
    return reference.p_within(curves / np.maximum(scales, scales.max() / 20))


@pytest.mark.parametrize("alternative", ["two_sided", "greater", "less"])
def test_it_matches_enumeration_and_its_intervals_invert_it(alternative):
    curves = np.random.default_rng(2).normal(0.3, [0.05, 0.6, 4], (8, 3))
    data, fields = supplied(curves)
    result = run("crk", data, studentize=True, alternative=alternative, null=0.28, **fields)

    def p_value(c, columns=slice(None)):
        return reference.sided(p_studentized, curves[:, columns] - c, alternative)

    assert result.tests[0].p_value == p_value(0.28)
    constant, row = result.details["constant_effect"], result.estimates[1]
    reference.assert_inverts(p_value, constant["ci_lower"], constant["ci_upper"], alternative, 0.05)
    reference.assert_inverts(
        lambda c: p_value(c, [1]), row.ci_lower, row.ci_upper, alternative, 0.05
    )


def test_between_clusters_the_interval_inverts_it():
    curves = np.random.default_rng(3).normal(0, [0.2, 2], (15, 2))
    data, fields = supplied(curves, d=np.arange(15) < 7)
    fields |= {"treatment": "d", "studentize": True, "matchings": 30, "alpha": 0.2}
    constant = run("crk", data, **fields).details["constant_effect"]

    def p_value(c):
        return run("crk", data, null=c, intervals=False, **fields).tests[0].p_value

    reference.assert_inverts(p_value, constant["ci_lower"], constant["ci_upper"], "two_sided", 0.2)


def test_a_noisy_quantile_no_longer_hides_a_precise_one():
    data, fields = supplied(np.random.default_rng(4).normal([0.5, 0], [0.1, 3], (10, 2)))
    assert not run("crk", data, **fields).tests[0].reject
    assert run("crk", data, studentize=True, **fields).tests[0].reject
