from tests.engine.cases import Case, clustered_columns, quantile_difference

_COLUMNS = clustered_columns(size=16)
_SPEC = {"method": "distribution", "quantiles": [0.25, 0.5, 0.75], "draws": 39}

CASES = [
    Case(
        "fixed_effects",
        _SPEC | {"formula": "y ~ d + x | cluster", "cluster": "cluster"},
        _COLUMNS,
        regressors=("d", "x"),
        ids=("cluster",),
        uses_solver=False,
    ),
    Case(
        "two_samples",
        _SPEC | {"formula": "y ~ d", "alternative": "greater"},
        _COLUMNS,
        regressors=("d",),
        order_statistics={
            ("d", quantile): quantile_difference(_COLUMNS["y"], _COLUMNS["d"], quantile)
            for quantile in _SPEC["quantiles"]
        },
        uses_solver=False,
    ),
]
