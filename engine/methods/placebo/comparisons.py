"""The four tests that Hagemann (2018), Section 5, sets beside the placebo test."""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from quantinfer.engine.estimators.by_cluster.regressions import Regressions, stacks
from quantinfer.engine.inference.few_clusters import sides
from quantinfer.engine.inference.multipliers import multipliers, sign_vectors
from quantinfer.engine.inference.pvalues import TIE_TOLERANCE, decide_with_draws
from quantinfer.engine.methods.placebo.assignments import BLOCK, SidedDecision, decide
from quantinfer.engine.stats.groups import demeaned


class Outcome(NamedTuple):
    """A test's result. Large statistics reject: they are negated for `less`, and absolute for
    `two_sided`.
    """

    statistic: float | None
    critical_value: float | None
    p_value: float


def student(statistic: float, df: int, alternative: str, alpha: float) -> Outcome:
    """Refer a t statistic to Student's law, as Ibragimov and Müller (2016) and Bester, Conley and
    Hansen (2011) do.
    """
    tails = len(sides.SIGNS[alternative])
    turned = float(_turned(np.asarray(statistic), alternative))
    p_value = max(tails * float(special.stdtr(df, -turned)), np.finfo(float).tiny)
    return Outcome(turned, -float(special.stdtrit(df, alpha / tails)), float(p_value))


def sign_level(n_pairs: int, draws: int, alternative: str, alpha: float) -> sides.Level:
    """Return the `Level` of a sign-change test of so many pairs: all the changes, or `draws` at
    random.
    """
    return sides.level(alternative, alpha, 2**n_pairs if 2**n_pairs <= draws else draws + 1)


def canay_romano_shaikh(
    effects: np.ndarray, level: sides.Level, alpha: float, ties: float, seed: int | None
) -> tuple[Outcome, SidedDecision]:
    """Test that the pairs' `effects` centre on zero, by changing their signs: all changes if there
    is no seed.

    No sign change alters the sum of squares, so the statistic rises with the mean. The means are
    compared, which is the same test and is defined even when the effects are all equal.
    """
    count, step = effects.size, max(1, BLOCK // effects.size)
    means = np.concatenate(
        [
            effects @ sign_vectors(count, first, min(first + step, level.size), seed) / count
            for first in range(0, level.size, step)
        ]
    )
    decision = decide([sign * means for sign in level.signs], level, alpha, ties)

    def standardised(mean: float | None) -> float | None:
        """Scale a mean of sign-changed effects by the root of their centred sum of squares."""
        if mean is None:
            return None
        squares = np.square(effects - means[0]).sum() + count * (means[0] ** 2 - mean**2)
        return mean / float(np.sqrt(squares)) if squares > count * ties**2 else None

    statistic, critical_value = map(standardised, decision[:2])
    return Outcome(statistic, critical_value, decision.p_value), decision


class Pooled(NamedTuple):
    """Sums by cluster of the pooled least-squares regression, with the null imposed.

    Multiplying each cluster's residuals by v gives the estimate's error `scores @ v`, and the
    refitted regression's scores `scores * v - loadings @ (moments.T @ v)`. No draw touches a row.
    """

    scores: np.ndarray  # (q,)
    loadings: np.ndarray  # (q, k)
    moments: np.ndarray  # (q, k)
    correction: float  # (n - 1) q / ((n - d) (q - 1)), or 0 with no degrees of freedom

    def errors(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimate less the null, and its standard error, for each row of v."""
        scores = v * self.scores - (v @ self.moments) @ self.loadings.T
        return v @ self.scores, np.sqrt(self.correction * np.square(scores).sum(axis=1))


def pool(regression: Regressions, null: float) -> Pooled:
    """Fit the pooled regression under the null, and keep the sums by cluster that bootstrap draws
    need.

    The regression has one subset, which holds all the clusters.
    """
    (stack,) = stacks(regression)
    rows, roots, basis, lengths = stack.rows[0], stack.roots[0], stack.basis[0], stack.lengths[0]
    sizes = np.diff(regression.starts)[regression.subsets[0]]
    firsts, weights = np.cumsum(sizes) - sizes, np.square(roots)

    y = regression.y[rows] - null * regression.x[rows, regression.target]
    groups = np.zeros(rows.size, int) if regression.groups is None else regression.groups[rows]
    y = demeaned(y, groups, weights) * roots
    residuals = y - (basis[:-1] @ y) @ basis[:-1]
    influence = basis[-1] / lengths[-1]
    loadings = np.add.reduceat(basis * influence, firsts, axis=1).T
    moments = np.add.reduceat(basis * residuals, firsts, axis=1).T
    n_terms = np.count_nonzero(lengths)
    if regression.groups is not None:
        # The effects' dummies are further orthonormal columns, and sparse ones.
        cells = np.repeat(np.arange(sizes.size), sizes), groups
        dummies = roots / np.sqrt(np.bincount(groups, weights)[groups])
        left, right = (sparse.csr_array((dummies * v, cells)) for v in (influence, residuals))
        loadings = np.hstack([loadings, (left @ right.T).toarray()])
        moments = np.hstack([moments, np.eye(sizes.size)])
        n_terms += np.unique(groups).size
    n, q = rows.size, sizes.size
    correction = (n - 1) * q / ((n - n_terms) * (q - 1)) if n > n_terms else 0.0
    return Pooled(np.add.reduceat(influence * residuals, firsts), loadings, moments, correction)


def wild_cluster_bootstrap(
    pooled: Pooled, statistic: float, draws: int, alternative: str, alpha: float, seed: int
) -> Outcome:
    """Refer a t statistic to the wild cluster bootstrap of Cameron, Gelbach and Miller (2008).

    The null is imposed, and the weights are Webb's six points.
    """
    count, statistics = pooled.scores.size, []
    step = max(1, BLOCK // max(pooled.moments.shape))
    for first in range(0, draws, step):
        picks = multipliers("webb", seed, first, min(first + step, draws), count)
        errors, spreads = pooled.errors(picks)
        statistics.append(errors / np.maximum(spreads, TIE_TOLERANCE * np.abs(pooled.scores).sum()))
    turned = float(_turned(np.asarray(statistic), alternative))
    decision = decide_with_draws(turned, _turned(np.concatenate(statistics), alternative), alpha, 1)
    return Outcome(turned, decision.critical_value, decision.p_value)


def _turned(statistics: np.ndarray, alternative: str) -> np.ndarray:
    """Orient statistics so that large ones reject: as they are, negated, or absolute."""
    return np.max([sign * statistics for sign in sides.SIGNS[alternative]], axis=0)
