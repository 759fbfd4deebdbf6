"""Bands and tests of an array of effects, against the normal law."""

import numpy as np
import pytest
from scipy.special import ndtri

from quantinfer.engine.inference.effect_draws import EffectDraws

SCALES = np.array([[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]])
DEVIATIONS = np.random.default_rng(0).normal(size=(19_999, 3, 2)) * SCALES


def test_independent_effects_get_sidaks_band():
    draws = EffectDraws(np.zeros((3, 2)), DEVIATIONS, 0.05)
    assert draws.intervals() == pytest.approx(1.96 * SCALES, rel=0.03)
    for chosen, count in [(np.s_[:, 0], 3), (np.s_[:], 6), (SCALES > 4, 2)]:
        critical = ndtri((1 + 0.95 ** (1 / count)) / 2)
        assert draws.band(chosen) == pytest.approx(critical * SCALES[chosen], rel=0.03)


@pytest.mark.parametrize("share", [0.999, 1.001])
def test_the_test_rejects_when_the_band_leaves_out_zero(share):
    estimates = np.zeros((3, 2))
    estimates[1, 1] = -share * EffectDraws(estimates, DEVIATIONS, 0.05).band(np.s_[:])[1, 1]
    draws = EffectDraws(estimates, DEVIATIONS, 0.05)
    assert draws.test(np.s_[:]).decision.reject == (share > 1)
    assert draws.test(np.s_[:], "less").decision.reject
    assert not draws.test(np.s_[:], "greater").decision.reject


def test_a_constant_effect_passes_and_a_slope_does_not():
    draws = EffectDraws(np.array([[50.0, 0], [50, 20], [50, 40]]), DEVIATIONS, 0.05)
    assert draws.test_constant(np.s_[:, 0]).decision.p_value == 1
    assert draws.test_constant(np.s_[:, 1]).decision.reject


def test_effects_with_a_missing_draw_or_with_rounding_alone_are_left_out():
    deviations = DEVIATIONS.copy()
    deviations[5, 0, 0], deviations[:, :, 1] = np.nan, deviations[:, :, 1] * 1e-15
    draws = EffectDraws(np.array([[99.0, 1e-13], [0, 0], [0, 0]]), deviations, 0.05, 1e-10)
    assert np.isnan(draws.std_errors).tolist() == [[True, True], [False, True], [False, True]]
    assert draws.test(np.s_[:, 1]) is None
    assert draws.test(np.s_[:]).decision.p_value == 1
