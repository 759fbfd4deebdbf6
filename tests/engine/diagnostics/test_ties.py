import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from quantinfer.engine.solver import median


@given(st.lists(st.floats(-1e300, 1e300), min_size=1))
def test_the_median_is_numpys(values):
    assert median(np.array(values)) == np.median(values)
