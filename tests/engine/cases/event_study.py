import numpy as np

from tests.engine.cases import Case, quantile_difference


def staggered_columns(dates=(1, 1, 1, 2, 2, 3, 3, 3, 3), periods=3, size=8, seed=0):
    """`size` rows of each cluster in each period. `d` is 1 from the cluster's date on."""
    rng = np.random.default_rng(seed)
    cluster, period, _ = np.indices((len(dates), periods, size)).reshape(3, -1)
    d, x = 1.0 * (period >= np.array(dates)[cluster]), rng.normal(size=cluster.size)
    y = 0.3 * (d + period + rng.normal(size=len(dates))[cluster]) + x + rng.normal(size=x.size)
    columns = {"y": y, "d": d, "x": x, "cluster": cluster + 1, "period": period + 1}
    return columns | {"w": rng.uniform(0.5, 2, x.size)}


_COLUMNS = staggered_columns()
_SPEC = {"method": "event_study", "time": "period", "quantiles": [0.25, 0.5, 0.75], "draws": 39}
_CLUSTERED = _SPEC | {"cluster": "cluster"}
_TWO = staggered_columns(dates=(1, 1, 2, 2), periods=2)
_AFTER, _TREATED = _TWO["period"] == 2, 1.0 * (_TWO["cluster"] <= 2)


def _difference_in_differences(quantile):
    after, before = (
        quantile_difference(_TWO["y"][rows], _TREATED[rows], quantile) for rows in (_AFTER, ~_AFTER)
    )
    return after - before


CASES = [
    Case(
        "staggered",
        _CLUSTERED | {"formula": "y ~ d", "weights": "w", "measures": ["mean", "variance"]},
        _COLUMNS,
        regressors=("d",),
        ids=("cluster",),
        uses_solver=False,
    ),
    Case(
        "controls",
        _CLUSTERED | {"formula": "y ~ d + x", "regressions": 5, "alternative": "greater"},
        _COLUMNS,
        regressors=("d", "x"),
        ids=("cluster",),
    ),
    Case(
        "two_periods",
        _CLUSTERED | {"formula": "y ~ d", "estimator": "quantile_did"},
        _TWO,
        regressors=("d",),
        order_statistics={("d", q): _difference_in_differences(q) for q in _SPEC["quantiles"]},
        uses_solver=False,
    ),
]
