import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from quantinfer.engine.inference.pvalues import decide, decide_with_draws
from quantinfer.engine.inference.randomness import uniforms


@given(
    draws=st.lists(st.integers(0, 30), min_size=1, max_size=120),
    statistic=st.integers(0, 31),
    alpha=st.sampled_from([0.01, 0.05, 0.07, 0.1, 0.29, 0.5]),
)
def test_p_value_critical_value_and_decision_agree(draws, statistic, alpha):
    found = decide_with_draws(float(statistic), np.array(draws, float), alpha)
    assert found.p_value == (1 + sum(draw >= statistic for draw in draws)) / (1 + len(draws))
    assert found.reject == (found.critical_value is not None and statistic > found.critical_value)


def test_a_statistic_within_rounding_is_a_tie():
    assert decide(0.1 + 0.2, np.array([0.1 + 0.2, 0.3, 0.2999, 0.0]), 0.05).p_value == 0.5
    assert decide(1e-17, np.array([1e-17, -1e-17]), 0.05, scale=1.0).p_value == 1


def test_a_draw_depends_on_its_seed_and_number_alone():
    whole = uniforms(7, "test", 0, 50, 3)
    np.testing.assert_array_equal(uniforms(7, "test", 41, 45, 3), whole[41:45])
    assert not np.isin(uniforms(8, "test", 0, 50, 3), whole).any()
    assert not np.isin(uniforms(7, "other", 0, 50, 3), whole).any()
