"""How much noisier the estimates on the side with fewer clusters are than those on the other.

A few noisy clusters among many precise ones stand out with no effect at all, and the paper's
adjustment cannot learn their variance from so few. The clusters' rows can tell it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.results import Notice
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.estimators.by_cluster.least_squares import noise
from quantinfer.engine.estimators.by_cluster.regressions import Regressions


class Precision(NamedTuple):
    """Ratios of variances, of the side with fewer clusters to the other."""

    by_size: float
    by_spread: float
    excess: np.ndarray  # (T,): the most variance that having fewer rows can add to an estimate

    def ratio(self, others: np.ndarray) -> np.ndarray:
        """Return how many times the variance of the other side's estimates the smaller side's have,
        (T,).

        `others` (q, T) are the estimates of the side with more clusters. Their variance holds the
        shocks to whole clusters, which no number of rows averages out, and so caps the ratio.
        """
        variance = np.maximum(others.var(axis=0, ddof=1), 1e-9 * self.excess)
        added = np.divide(self.excess, variance, out=np.zeros_like(variance), where=variance > 0)
        return np.maximum(self.by_spread * np.minimum(self.by_size, 1 + added), 1.0)


def compare_precision(
    model: Regressions, few: np.ndarray, quantiles: Sequence[float], binary: bool
) -> Precision | None:
    """Estimate how much noisier the clusters marked `few` are, from their rows; None if they are
    not.
    """
    factors, residuals = noise(model)
    by_size = float(factors[few].mean() / factors[~few].mean())
    spreads = np.array([np.abs(each).mean() for each in residuals])
    means = spreads[few].mean(), spreads[~few].mean()
    # A spread is itself less precise in a smaller cluster.
    rows = np.array([each.size for each in residuals])
    pooled = (rows * np.square(spreads - np.where(few, *means))).sum() / max(few.size - 2, 1)
    error = np.sqrt(pooled * sum((1 / rows[side]).mean() / side.sum() for side in (few, ~few)))
    distinct = (
        not binary and means[1] > 0 and abs(means[0] - means[1]) > rules.DISTINCT_SPREADS * error
    )
    by_spread = float(means[0] / means[1]) ** 2 if distinct else 1.0
    if max(by_size, 1) * by_spread < rules.ALIKE_VARIANCES:
        return None
    others = np.concatenate([each for each, side in zip(residuals, few, strict=True) if not side])
    # An index has about the variance of a logit's with one row in ten a success.
    per_row = np.array([11.0]) if binary else _variance_per_row(others, quantiles)
    gap = max(factors[few].mean() - factors[~few].mean(), 0.0)
    return Precision(max(by_size, 1.0), by_spread, rules.DESIGN_EFFECT * gap * per_row)


def _variance_per_row(residuals: np.ndarray, quantiles: Sequence[float]) -> np.ndarray:
    """Estimate n times the variance of a mean of n such residuals, or of each quantile of them."""
    if not quantiles:
        return np.array([residuals.var()])
    levels = np.array(quantiles)
    reach = np.minimum(levels, 1 - levels) / 2
    sparsity = np.subtract(*np.quantile(residuals, [levels + reach, levels - reach])) / (2 * reach)
    return np.maximum(levels * (1 - levels) * sparsity**2, residuals.var())


def notice(precision: Precision, treated: np.ndarray, allowed_for: bool) -> Notice:
    """Return the warning that the side with fewer clusters has the noisier estimates."""
    side = "treated" if 2 * treated.sum() < treated.size else "control"
    causes = []
    if precision.by_size > 1.1:
        causes.append("fewer rows")
    if precision.by_spread > 1:
        causes.append("more spread")
    outcome = (
        "The test allows for that."
        if allowed_for
        else "The paper's test then rejects true hypotheses too often. Remove `as_published`."
    )
    message = (
        f"The {side} clusters are the fewer and have {' and '.join(causes)}, so their estimates "
        f"have up to {precision.by_size * precision.by_spread:.1f} times the variance of the "
        f"others. {outcome}"
    )
    return Notice(code="unequal_precision", message=message, level_holds=allowed_for)


def joint_notices(precision: Precision) -> list[Notice]:
    """Warn of the test at all quantiles together if the few clusters are also much the smaller.

    Rescaling matches the variances, but small clusters' curves are also the rougher.
    """
    message = (
        "The few clusters on one side are also much the smaller, so the test at all quantiles "
        "together can reject too often. Test one quantile, chosen in advance."
    )
    return (
        [Notice(code="joint_test_approximate", message=message)]
        if precision.by_size > rules.ALIKE_SIZES
        else []
    )
