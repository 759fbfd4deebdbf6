"""Small real results of every estimator, each computed once."""

from functools import cache

import numpy as np

import quantinfer
from tests.reports.results import QUANTILES


def panel():
    """Twelve units in 40 periods. The offer z moves d, which raises y by 1."""
    rng = np.random.default_rng(0)
    unit, period = np.divmod(np.arange(480), 40)
    z, x, error = rng.integers(2, size=480), rng.normal(size=480), rng.normal(size=480)
    d = (3 * z + error + rng.normal(size=480) > 1.5).astype(int)
    y = d + x + error
    columns = {"y": y, "capped": np.minimum(y, 2), "cap": np.full(480, 2), "d": d, "z": z, "x": x}
    return {k: v.tolist() for k, v in (columns | {"unit": unit, "period": period}).items()}


_IV = {"formula": "y ~ x | d ~ z"}
ESTIMATORS = {
    "instrumental": _IV,
    "moments": {"estimator": "moments", "formula": "y ~ d + x | unit"},
    "rif": {"estimator": "rif", "formula": "y ~ d + x"},
    "reweighted": {"estimator": "reweighted", "formula": "y ~ d + x", "effect_on": "treated"},
    "censored": {"estimator": "censored", "formula": "capped ~ d + x", "censored_above": 2},
}
_OTHERS = {
    "ordinary": {"formula": "y ~ d + x"},
    "jackknife": {"formula": "y ~ d + x | unit", "time": "period", "quantiles": [0.75, 0.25]},
    "exogeneity": _IV | {"hypothesis": "exogeneity"},
    "scores": _IV | {"method": "subsampling", "sampling": "scores", "draws": 99},
    "by_cluster": ESTIMATORS["rif"] | {"method": "crk", "cluster": "unit"},
}
SPECS = {
    name: {"method": "fit", "quantiles": QUANTILES, "seed": 1} | fields
    for name, fields in (ESTIMATORS | _OTHERS).items()
}


@cache
def result(name):
    return quantinfer.run(panel(), SPECS[name], progress=False)
