"""The parts of a result that `crk` and `placebo` word alike."""

import math
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from quantinfer.api_schemas.details import ClusterEstimate
from quantinfer.api_schemas.estimator_traits import ESTIMATORS
from quantinfer.api_schemas.results import Estimate, Notice
from quantinfer.api_schemas.specs.few_clusters import FewClustersSpec
from quantinfer.engine.inference.few_clusters.cluster_subsets import Estimation, listed

_RELATION = {"two_sided": "=", "greater": "<=", "less": ">="}
_ESTIMATES = TypeAdapter(list[Estimate])


def finite(value: float) -> float | None:
    """Return a number as a float, or None if it is not finite."""
    # Adding zero turns -0.0 into 0.0.
    return float(value) + 0.0 if math.isfinite(value) else None


def row_quantiles(estimation: Estimation) -> list[float | None]:
    """List the quantile of each row of a curve: one None if the estimator has no quantiles."""
    return [*estimation.quantiles] or [None]


def hypothesis(term: str, alternative: str, null: np.ndarray, quantiles: list[float]) -> str:
    """Word the null hypothesis, such as "d = 0 at every quantile"."""
    value = f"{null[0]:g}" if len(set(null.tolist())) == 1 else "its null"
    place = " at every quantile" if quantiles else ""
    if len(quantiles) == 1:
        place = f" at quantile {listed(quantiles)}"
    # A treatment can be a condition, with a relation of its own.
    subject = f"the effect of ({term})" if "=" in term or "<" in term or ">" in term else term
    return f"{subject} {_RELATION[alternative]} {value}{place}"


def estimate_rows(
    estimation: Estimation, effect: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> list[Estimate]:
    """Return the result's rows for the target: its `effect` and interval at each quantile."""
    columns = row_quantiles(estimation), effect.tolist(), lower.tolist(), upper.tolist()
    rows: list[dict[str, object]] = []
    for at, value, low, high in zip(*columns, strict=True):
        rows.append({"term": estimation.term, "quantile": at, "estimate": value})
        if low > -math.inf or high < math.inf:
            rows[-1] |= {"ci_lower": finite(low), "ci_upper": finite(high)}
    return _ESTIMATES.validate_python(rows)


def curve_rows(
    estimation: Estimation, keys: list[dict[str, Any]], curves: np.ndarray
) -> list[ClusterEstimate]:
    """Return the details' rows of the clusters' curves, each labelled by its entry in `keys`."""
    quantiles = row_quantiles(estimation)
    return [
        ClusterEstimate(**key, quantile=quantile, estimate=value)
        for key, curve in zip(keys, curves.tolist(), strict=True)
        for quantile, value in zip(quantiles, curve, strict=True)
    ]


def pair_rows(
    estimation: Estimation, subsets: np.ndarray, curves: np.ndarray
) -> list[ClusterEstimate]:
    """Return the details' rows of curves, labelled by `cluster`, and by `control` too for pairs."""
    keys = [
        dict(zip(("cluster", "control"), [estimation.names[k] for k in subset], strict=False))
        for subset in subsets.tolist()
    ]
    return curve_rows(estimation, keys, curves)


def unreachable_level(spec: FewClustersSpec, smallest: float, having: str, remedy: str) -> Notice:
    """Return the warning that the smallest possible p-value is above the level."""
    message = (
        f"With {having}, the smallest p-value that this test can give is {smallest:.4g}, so it "
        f"cannot reject at level {spec.alpha:g}, whatever the effect, and gives no intervals. "
        f"{remedy}"
    )
    return Notice(code="level_unreachable", message=message)


def no_variation(estimation: Estimation, flat: np.ndarray) -> list[Notice]:
    """Warn of the quantiles, marked in `flat`, at which the clusters' estimates have no spread."""
    if not np.count_nonzero(flat):
        return []
    quantiles = [each for each, marked in zip(estimation.quantiles, flat, strict=False) if marked]
    place = f" at quantile {listed(quantiles)}" if quantiles else ""
    remedy = (
        "Set `jitter`, which gives the test power against a change in the share at each value"
        if not ESTIMATORS[estimation.estimator].censored
        else "Spread the uncensored outcomes over their rounding"
    )
    message = (
        f"The estimates do not vary from cluster to cluster{place}, as happens when many outcomes "
        "are tied, at zero for instance. An interval there is a single point, which reflects the "
        f"ties and is no measure of precision. {remedy}, or look at quantiles where the outcome "
        "varies."
    )
    return [Notice(code="tied_outcome", message=message, level_holds=True)]
