from tests.engine.cases import Case, clustered_columns, quantile_difference

_COLUMNS = clustered_columns(size=16)
_SPEC = {"method": "subsampling", "quantiles": [0.25, 0.5, 0.75], "draws": 39}

CASES = [
    Case(
        "small_subsamples",
        _SPEC | {"formula": "y ~ d + x", "strata": "cluster", "subsample_size": 32},
        _COLUMNS,
        regressors=("d", "x"),
        ids=("cluster",),
    ),
    Case(
        "location_scale",
        _SPEC
        | {"formula": "y ~ d + x | cluster", "sampling": "exponential"}
        | {"hypothesis": "location_scale", "weighting": "interquartile"},
        _COLUMNS,
        regressors=("d", "x"),
        ids=("cluster",),
    ),
    Case(
        "cluster_pairs",
        _SPEC | {"formula": "y ~ d", "cluster": "cluster", "sampling": "pairs"},
        _COLUMNS,
        regressors=("d",),
        ids=("cluster",),
        order_statistics={
            ("d", quantile): quantile_difference(_COLUMNS["y"], _COLUMNS["d"], quantile)
            for quantile in _SPEC["quantiles"]
        },
    ),
]
