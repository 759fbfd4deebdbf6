from tests.engine.cases import Case, clustered_columns, quantile_difference

_COLUMNS = clustered_columns(size=16)
_SPEC = {"method": "fit", "formula": "y ~ d + x", "quantiles": [0.25, 0.5, 0.75]}

CASES = [
    *(
        Case(kind, _SPEC | {"standard_errors": kind}, _COLUMNS, regressors=("d", "x"))
        for kind in ("iid", "nid")
    ),
    Case(
        "fixed_effects",
        _SPEC | {"formula": "y ~ d + x | cluster", "cluster": "cluster"},
        _COLUMNS,
        regressors=("d", "x"),
        ids=("cluster",),
    ),
    Case(
        "two_samples",
        _SPEC | {"formula": "y ~ d", "standard_errors": "kernel"},
        _COLUMNS,
        regressors=("d",),
        order_statistics={
            ("d", quantile): quantile_difference(_COLUMNS["y"], _COLUMNS["d"], quantile)
            for quantile in _SPEC["quantiles"]
        },
    ),
]
