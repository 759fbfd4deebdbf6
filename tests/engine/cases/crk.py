import numpy as np

from tests.engine.cases import Case, clustered_columns, quantile_difference

DATA = clustered_columns()
SPEC = {"method": "crk", "cluster": "cluster", "quantiles": [0.3, 0.5]}
EACH = [DATA["cluster"] == cluster for cluster in range(1, 9)]
PANEL = clustered_columns(8, 30) | {"unit": np.arange(240) // 3, "year": np.arange(240) % 3}
BETWEEN = {**SPEC, "treatment": "treated", "alpha": 0.3}

CASES = [
    Case(
        "within",
        {**SPEC, "formula": "y ~ d + x", "draws": 199},
        DATA,
        regressors=("d", "x"),
        ids=("cluster",),
    ),
    Case(
        "dummy",
        {**SPEC, "formula": "y ~ d"},
        DATA,
        regressors=("d",),
        ids=("cluster",),
        order_statistics={
            ("d", q): np.mean([quantile_difference(DATA["y"][r], DATA["d"][r], q) for r in EACH])
            for q in SPEC["quantiles"]
        },
        uses_solver=False,
    ),
    Case(
        "between",
        {**BETWEEN, "formula": "y ~ treated + x", "matchings": 10},
        DATA,
        regressors=("x",),
        ids=("cluster",),
    ),
    Case(
        "panel",
        {**BETWEEN, "formula": "y ~ treated", "unit": "unit", "time": "year"},
        PANEL,
        ids=("cluster", "unit"),
        uses_solver=False,
    ),
]
