import numpy as np

from tests.engine.cases import Case, clustered_columns

_COLUMNS = clustered_columns(size=16)
_PLACEBO = {"name": "placebo_assignment", "outcome": "y", "treatment": "placebo"}
_METHOD = {"formula": "y ~ placebo + x", "quantiles": [0.25, 0.5]}
_SPEC = {"method": "simulation", "replications": 3}
# Two clusters with the same outcomes, so that either assignment has the effect as its estimate.
_TWINS = {"y": np.tile(_COLUMNS["y"][:20], 2), "cluster": np.repeat([1, 2], 20)}

CASES = [
    Case(
        "within_blocks",
        _SPEC
        | {"process": _PLACEBO | {"block": "cluster"}, "grid": {"treated_share": [0.4, 0.5]}}
        | {
            "methods": [
                _METHOD | {"method": "wild_bootstrap", "cluster": "cluster", "draws": 19},
                _METHOD | {"method": "crk", "cluster": "cluster"},
            ]
        },
        _COLUMNS,
        regressors=("x",),
        ids=("cluster",),
    ),
    Case(
        "two_samples",
        _SPEC
        | {"process": _PLACEBO | {"cluster": "cluster", "effect": 1}}
        | {"methods": [_METHOD | {"method": "fit", "formula": "y ~ placebo"}]},
        _TWINS,
        outcome=None,
        ids=("cluster",),
        order_statistics={("placebo", 0.25): 1.0, ("placebo", 0.5): 1.0},
    ),
]
