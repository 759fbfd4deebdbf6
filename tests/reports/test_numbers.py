import pytest
from hypothesis import given
from hypothesis import strategies as st

from quantinfer.reports import numbers


@given(st.floats(1e-6, 0.5), st.floats(-1e-3, 1e-3))
def test_a_printed_p_value_stays_on_its_side_of_alpha(alpha, offset):
    p = alpha * (1 + offset)
    assert (float(numbers.p_value(p, alpha)) <= alpha) == (p <= alpha)


def test_p_values():
    printed = [numbers.p_value(p, 0.05) for p in (0.05, 0.050004, 0.12345, 2**-15, 1)]
    assert printed == ["0.050", "0.050004", "0.123", "3.1e-05", "1.000"]
    assert numbers.p_is(0, 0.05) == "p < 1e-300"


@given(st.floats(1e-30, 1e30), st.sampled_from([-1, 1]))
def test_three_digits_survive_in_any_unit(size, sign):
    assert float(numbers.single(sign * size)) == pytest.approx(sign * size, rel=5.01e-3, abs=0)


def test_rounding_noise_neither_sets_the_decimals_nor_keeps_a_sign():
    show = numbers.aligned([-1e-16, 3e-17, 2.5, None, 0])
    assert [show(value) for value in (-1e-16, 2.5, None)] == ["0.00", "2.50", ""]


def test_a_missing_end_is_unbounded():
    show = numbers.aligned([1])
    printed = [numbers.interval(*ends, show) for ends in ((1, None), (None, 1), (None, None))]
    assert printed == ["[1.00, ∞)", "(-∞, 1.00]", ""]
