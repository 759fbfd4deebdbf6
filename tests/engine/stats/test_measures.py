"""Measures of weighted distributions, against their definitions on rows written out in full."""

import numpy as np
import pytest

from quantinfer.api_schemas.measures import parse_measure
from quantinfer.engine.stats.measures import summarise

NAMES = ["mean", "variance", "gini", "q90-q10"]
MEASURES = [parse_measure(name) for name in NAMES]


@pytest.mark.parametrize("logged", [False, True])
@pytest.mark.parametrize("shared", [False, True])
def test_weights_count_as_repeated_rows(logged, shared):
    rng = np.random.default_rng(0)
    values, counts = rng.lognormal(size=(4, 30)).round(1), rng.integers(0, 4, (4, 30))
    values = np.tile(values[0], (4, 1)) if shared else values
    found = summarise(values[0] if shared else values, counts / 7, [0.25, 0.5], MEASURES, logged)
    for own, times, row in zip(values, counts, found, strict=True):
        y = own.repeat(times)
        q = np.quantile(y, [0.25, 0.5, 0.9, 0.1], method="inverted_cdf")
        v = np.exp(y) if logged else y
        gini = np.abs(v[:, None] - v).mean() / 2 / v.mean()
        assert row == pytest.approx([q[0], q[1], y.mean(), y.var(), gini, q[2] - q[3]])


def test_a_distribution_with_no_weight_has_no_summary():
    found = summarise(np.arange(3.0), np.array([[0.0, 0, 0], [0, 1, 0]]), [0.5], MEASURES)
    assert np.isnan(found[0]).all()
    assert found[1].tolist() == [1, 1, 0, 0, 0]


@pytest.mark.parametrize("text", ["q97.5-q10", "P97.50 - p10", "97.5–10"])
def test_spellings_of_a_gap_have_one_name(text):
    assert parse_measure(text) == ("q97.5-q10", "gap", (0.975, 0.1))


@pytest.mark.parametrize("text", ["theil", "q10-q90", "q50-q50", "q90-q0", "0.9-0.1", "q100-q10"])
def test_what_is_no_measure_is_refused(text):
    with pytest.raises(ValueError, match="q90-q10"):
        parse_measure(text)
