"""Draws that refit nothing: the estimate, plus each cluster's score times a normal multiplier.

Chernozhukov and Hansen (2006), Section 4. Such a sum is normal, with the covariance of the scores.
So it is drawn from a root of that covariance, at a cost that does not grow with the data.
"""

import numpy as np

from quantinfer.engine.data.messages import refuse_at
from quantinfer.engine.inference.multipliers import multipliers
from quantinfer.engine.inference.pooled_fit import PooledFit
from quantinfer.engine.jobs.protocol import Part
from quantinfer.engine.methods.subsampling.inputs import Inputs
from quantinfer.engine.methods.subsampling.memory import SCORES_AT_ONCE
from quantinfer.engine.stats import two_way
from quantinfer.engine.stats.influence import ClusterSums


def score_root(inputs: Inputs, pooled: PooledFit) -> np.ndarray:
    """Return a root of the covariance of the clusters' scores, across terms and quantiles.

    Its shape is (m, 1 or 2, T, p): what each of m normal multipliers adds to the estimates, and to
    those of the ordinary fit in a test of exogeneity.
    """
    spec, shown = inputs.spec, inputs.design.n_reported
    summed = ClusterSums(inputs.leverage_design, spec.corrections.cr2_scores)
    ways: list[np.ndarray] = []
    for index in range(len(spec.quantiles)):
        sums = pooled.scores(summed, index, "hall_sheather")
        ways = ways or [
            np.empty((shown, len(each), len(spec.quantiles), each.shape[1])) for each in sums
        ]
        for way, each in zip(ways, sums, strict=True):
            way[:, :, index] = each.transpose(2, 0, 1)
    text = (
        "the outcome is so tied that it has no density, which the scores need. Use other "
        "quantiles, or leave `sampling` out."
    )
    refuse_at(
        "zero_variance", text, spec.quantiles, np.isnan(ways[0]).any(axis=(0, 1, 3)), "sampling"
    )
    # With the tested terms first, their draws do not depend on the units or origins of the others.
    order = [*inputs.tested, *(j for j in range(shown) if j not in inputs.tested)]
    root = _triangle(two_way.covariance_root([_reduced(way, order) for way in ways]))
    return root.reshape(len(root), *ways[0].shape[:3])[:, np.argsort(order)].transpose(0, 2, 3, 1)


def score_draws(inputs: Inputs, pooled: PooledFit, root: np.ndarray, start: int, stop: int) -> Part:
    """Return draws `start` to `stop` as the estimates plus normal multipliers times `root`, with no
    refit.
    """
    assert inputs.spec.seed is not None
    count, shown = stop - start, inputs.design.n_reported
    moves = np.tensordot(multipliers("normal", inputs.spec.seed, start, stop, len(root)), root, 1)
    exogenous_fit = np.empty((count, 0))
    if pooled.exogenous_fit is not None:
        exogenous_fit = (pooled.exogenous_fit.fits.coefficients[:, :shown] + moves[:, 1]).reshape(
            count, -1
        )
    return {
        "coefficients": pooled.fits.coefficients[:, :shown] + moves[:, 0],
        "nuisance": exogenous_fit,
        "identified": np.tile(pooled.fits.identified[:, :shown].all(axis=0), (count, 1)),
        "verified": np.ones(count, bool),
        "singular": np.zeros(count, np.intp),
    }


def _reduced(scores: np.ndarray, order: list[int]) -> np.ndarray:
    """Return the triangular root of the cross-products of scores (p, ..., C), with their terms in
    `order`.
    """
    width = scores[..., 0].size
    step, root = max(4 * width, SCORES_AT_ONCE // width), np.empty((0, width))
    for first in range(0, scores.shape[-1], step):
        root = _triangle(
            np.vstack([root, scores[order, ..., first : first + step].reshape(width, -1).T])
        )
    return root


def _triangle(rows: np.ndarray) -> np.ndarray:
    """Return R of the QR decomposition of `rows`, with its diagonal made positive so that it is
    unique.
    """
    root = np.asarray(np.linalg.qr(rows, mode="r"))
    return root * np.where(root.diagonal() < 0, -1.0, 1.0)[:, None]
