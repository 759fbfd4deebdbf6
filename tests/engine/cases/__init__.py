"""Examples on which tests/engine/test_rules.py checks the rules that every method keeps.

A method has a module of its name here, with a list `CASES`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Case:
    """A small job, whose first test has a null of zero slope or of a constant effect.

    `spec` has no seed. `outcome` and each of `regressors` are columns that can be rescaled and
    shifted without changing a p-value; a regressor is a term of the formula as it stands. `ids`
    are columns of integer labels. `order_statistics` maps (term, quantile) to the estimate worked
    out from left-continuous empirical quantiles, on data where the optimum is not unique: each
    method has such a case. `uses_solver` is false where no linear program is solved.
    """

    name: str
    spec: dict
    columns: dict[str, np.ndarray]
    outcome: str | None = "y"
    regressors: tuple[str, ...] = ()
    ids: tuple[str, ...] = ()
    order_statistics: Mapping[tuple[str, float], float] = field(default_factory=dict)
    uses_solver: bool = True


def clustered_columns(clusters=8, size=20, seed=0):
    """Columns y, x, `d` (half of each cluster), `treated` (half of the clusters) and `cluster`."""
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(1, clusters + 1), size)
    x = rng.normal(size=cluster.size)
    d = np.tile(np.arange(size) % 2, clusters).astype(float)
    y = 0.3 * d + x + 0.5 * rng.normal(size=clusters)[cluster - 1] + rng.normal(size=cluster.size)
    return {"y": y, "x": x, "d": d, "treated": (cluster % 2).astype(float), "cluster": cluster}


def quantile_difference(y, d, quantile):
    """The difference of R's type 1 quantiles between the rows with d = 1 and d = 0."""

    def type_1(values):
        return np.sort(values)[int(np.ceil(values.size * quantile - 1e-9)) - 1]

    return float(type_1(y[d == 1]) - type_1(y[d == 0]))
