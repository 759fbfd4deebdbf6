import numpy as np
import pandas as pd
import pytest

import quantinfer
from quantinfer.engine.formula.jitter import jittered

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"d": RNG.integers(0, 2, 600), "site": RNG.integers(0, 8, 600)})
ROWS["y"] = np.round(3 * RNG.normal(size=600) + ROWS["d"])
COLLAPSED = ROWS.value_counts().reset_index(name="n")


def run(data, **fields):
    spec = {"formula": "y ~ d | site", "quantiles": [0.3, 0.6], "seed": 0} | fields
    return quantinfer.run(data, spec, progress=False)


@pytest.mark.parametrize(
    "fields",
    [
        {"method": "fit"},
        {"method": "wild_bootstrap", "draws": 39, "jitter": True},
        {"method": "subsampling", "draws": 39},
        {"method": "crk", "cluster": "site"},
        {"method": "permutation", "draws": 39, "test": "classical"},
    ],
    ids=lambda fields: fields["method"],
)
def test_counts_give_the_result_of_the_rows(fields):
    counted, listed = (
        run(COLLAPSED, weights="n", weight_type="frequency", **fields),
        run(ROWS, **fields),
    )
    assert counted.n_obs == 600
    assert (counted.estimates, counted.tests) == (listed.estimates, listed.tests)


def test_counts_taken_as_sampling_weights_are_pointed_out():
    assert "frequency" in run(COLLAPSED, method="fit", weights="n").summary()


def test_counts_are_whole_numbers_in_a_column():
    with pytest.raises(quantinfer.InputError, match="whole numbers"):
        run(COLLAPSED.assign(n=1.5), method="fit", weights="n", weight_type="frequency")
    with pytest.raises(quantinfer.InputError, match="needs `weights`"):
        run(ROWS, method="fit", weight_type="frequency")


def test_jitter_spreads_each_tied_value_evenly_to_its_neighbours():
    y = RNG.permutation(np.repeat([0.0, 1.0, 3.0, 3.5], [200, 200, 200, 1]))
    spread = jittered(y)
    for value, low, high in ((0, -0.5, 0.5), (1, 0.5, 2), (3, 2, 3.25)):
        even = low + (high - low) * (np.arange(200) + 0.5) / 200
        np.testing.assert_allclose(np.sort(spread[y == value]), even, atol=0.02 * (high - low))
    assert spread[y == 3.5] == 3.5
