import numpy as np

from tests.engine.cases import Case, clustered_columns

DATA = clustered_columns(9)
SPEC = {"method": "placebo", "cluster": "cluster", "treatment": "treated"}
MEDIANS = np.sort(DATA["y"].reshape(9, 20))[:, 9]
COMPARISONS = ["ibragimov_muller", "wild_cluster_bootstrap", "cluster_t"]

CASES = [
    Case(
        "least_squares",
        {**SPEC, "formula": "y ~ treated + x", "comparisons": COMPARISONS},
        DATA,
        regressors=("x",),
        ids=("cluster",),
        uses_solver=False,
    ),
    Case(
        "quantile_did",
        {**SPEC, "formula": "y ~ x", "post": "d", "quantiles": [0.3, 0.5], "draws": 99},
        DATA,
        regressors=("x",),
        ids=("cluster",),
    ),
    Case(
        "medians",
        {**SPEC, "formula": "y ~ treated", "quantiles": [0.5]},
        DATA,
        ids=("cluster",),
        order_statistics={("treated", 0.5): MEDIANS[::2].mean() - MEDIANS[1::2].mean()},
        uses_solver=False,
    ),
    Case(
        "probit",
        {**SPEC, "formula": "yes ~ x", "estimator": "probit"},
        {**clustered_columns(9, 60), "yes": clustered_columns(9, 60)["y"].round() % 2},
        outcome=None,
        regressors=("x",),
        ids=("cluster",),
        uses_solver=False,
    ),
]
