import numpy as np
import pytest
from scipy import sparse

from quantinfer.engine.inference.multipliers import multipliers, packed_multipliers
from quantinfer.engine.inference.randomness import uniforms


def test_a_multiplier_follows_from_its_own_uniform():
    signs = np.where(uniforms(3, "multipliers", 5, 45, 1001) < 0.5, -1, 1)
    np.testing.assert_array_equal(multipliers("rademacher", 3, 5, 45, 1001), signs)


@pytest.mark.parametrize("law", ["mammen", "rademacher"])
@pytest.mark.parametrize(("draws", "clusters"), [(5000, 10), (150, 1100), (3, 40_000)])
def test_packed_multipliers_give_the_products_of_the_plain_ones(law, draws, clusters):
    plain, packed = (make(law, 1, 2, draws, clusters) for make in (multipliers, packed_multipliers))
    terms = np.random.default_rng(0).normal(size=(clusters, 3)).clip(0)
    for given in (terms, sparse.csr_array(terms)):
        np.testing.assert_allclose(packed @ given, plain @ terms, atol=1e-10)
    np.testing.assert_allclose(packed[1:] @ terms, plain[1:] @ terms, atol=1e-10)
