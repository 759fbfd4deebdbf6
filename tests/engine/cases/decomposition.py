import numpy as np

from tests.engine.cases import Case, clustered_columns, quantile_difference

_COLUMNS = clustered_columns(size=20) | {"w": np.random.default_rng(1).uniform(0.5, 2, 160)}
_SPEC = {"method": "decomposition", "group": "d", "quantiles": [0.25, 0.5, 0.75], "draws": 39}
_CLUSTERED = _SPEC | {
    "formula": "y ~ x + treated",
    "cluster": "cluster",
    "weights": "w",
    "measures": ["mean", "variance", "q75-q25"],
}
_OPTIONS = {
    "reweighted": {"target": "composition"},
    "rif": {"reference": "higher"},
    "quantile_regression": {"regressions": 20, "hypothesis": "constant_effect"},
}

CASES = [
    *(
        Case(
            estimator,
            _CLUSTERED | {"estimator": estimator} | options,
            _COLUMNS,
            regressors=("x",),
            ids=("cluster",),
            uses_solver=estimator == "quantile_regression",
        )
        for estimator, options in _OPTIONS.items()
    ),
    Case(
        "two_samples",
        _SPEC | {"formula": "y ~ 1", "target": "total", "alternative": "greater"},
        _COLUMNS,
        order_statistics={
            ("total", quantile): quantile_difference(_COLUMNS["y"], _COLUMNS["d"], quantile)
            for quantile in _SPEC["quantiles"]
        },
        uses_solver=False,
    ),
]
