from tests.engine.cases import Case, clustered_columns, quantile_difference

_COLUMNS = clustered_columns(size=16)
# At quantile 0.05 some draws reach the added row, whose size must not depend on y's origin.
_SPEC = {"method": "wild_bootstrap", "quantiles": [0.05, 0.5, 0.75], "draws": 39}

CASES = [
    Case(
        "clusters",
        _SPEC | {"formula": "y ~ d + x", "cluster": "cluster"},
        _COLUMNS,
        regressors=("d", "x"),
        ids=("cluster",),
    ),
    Case(
        "fixed_effects",
        _SPEC | {"formula": "y ~ d + x | cluster", "weighting": "analytic"},
        _COLUMNS,
        regressors=("d", "x"),
        ids=("cluster",),
    ),
    Case(
        "two_samples",
        _SPEC | {"formula": "y ~ d", "cluster": "cluster"},
        _COLUMNS,
        regressors=("d",),
        ids=("cluster",),
        order_statistics={
            ("d", quantile): quantile_difference(_COLUMNS["y"], _COLUMNS["d"], quantile)
            for quantile in _SPEC["quantiles"]
        },
    ),
]
