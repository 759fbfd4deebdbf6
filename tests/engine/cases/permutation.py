from tests.engine.cases import Case, clustered_columns, quantile_difference

_COLUMNS = clustered_columns(size=16)
_SPEC = {"method": "permutation", "quantiles": [0.25, 0.375, 0.5, 0.75], "draws": 39}

CASES = [
    Case(
        "covariates",
        _SPEC | {"formula": "y ~ d + x", "strata": "cluster"},
        _COLUMNS,
        regressors=("d", "x"),
        ids=("cluster",),
    ),
    Case(
        "subgroups",
        _SPEC | {"formula": "y ~ d", "subgroups": "treated", "multiple_testing": "westfall_young"},
        _COLUMNS,
        regressors=("d",),
        ids=("treated",),
        order_statistics={
            ("d", quantile): quantile_difference(_COLUMNS["y"], _COLUMNS["d"], quantile)
            for quantile in _SPEC["quantiles"]
        },
        uses_solver=False,
    ),
    Case(
        "whole_clusters",
        _SPEC | {"formula": "y ~ treated", "cluster": "cluster", "test": "classical", "draws": 70},
        _COLUMNS,
        regressors=("treated",),
        ids=("cluster",),
        uses_solver=False,
    ),
]
