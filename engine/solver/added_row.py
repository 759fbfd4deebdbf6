"""The added row of Hagemann (2017), Algorithm 3.2, without adding a row.

While the row (Y*, -c / quantile) lies above the fit, its loss is the linear term c @ point. When
that term makes the program unbounded, the fit runs along a ray until it meets the row. The row's
dual value then scales c by the largest share at which the program is still bounded. So the solver
finds that share and solves with it, and here we add the ray. This keeps the design shared between
draws and its fixed effects sparse, and keeps numbers of the size of Y* out of the simplex.
"""

import numpy as np

from quantinfer.engine.solver import dummies
from quantinfer.engine.solver.fitting import fit_stacked
from quantinfer.engine.solver.problem import PerturbedFits
from quantinfer.engine.solver.program import Optimum, Program
from quantinfer.engine.solver.scaling import Scaled

# The most numbers, and fixed effects, in a design that is written out with its added row.
_DENSE_NUMBERS, _DENSE_GROUPS = 2**25, 400
_BLOCK = 2**22


def complete(scaled: Scaled, programs: Program, found: Optimum, added: np.ndarray) -> PerturbedFits:
    """Return the draws that the optima `found` stand for, given the (K, B, T) added outcomes.

    A draw that its optimum leaves in doubt is solved again with the row written out.
    """
    quantiles, linear, starts = programs.quantile[0, 0], programs.linear, programs.start
    room = quantiles[None, None] * added + np.einsum("...j,...j", linear, found.point)
    verified, reached = found.verified & (room >= 0), found.share < 1
    terms, doubtful = found.point[..., : scaled.n_terms], ~verified
    runaway = np.zeros(terms.shape, bool)
    if reached.any() or doubtful.any():
        terms = terms.copy()
    if reached.any():
        rays = found.ray[reached]
        runs = room[reached] / -np.einsum("ij,ij->i", linear[reached], rays)
        terms[reached] += runs[:, None] * rays[:, : scaled.n_terms]
        for k in np.flatnonzero(reached.any((1, 2))).tolist():
            runaway[k, reached[k]] = scaled.one(k).involved(found.ray[k, reached[k]][None])[0]
        # Among rays that tie, the one found is a matter of chance. The row itself ranks them.
        doubtful[reached] |= runaway[reached].any(1) & (found.n_improving_edges[reached] > 1)
    if doubtful.any() and can_write_out(scaled):
        for k, t in np.argwhere(doubtful.any(1)):
            own, at = scaled.one(k), (k, np.flatnonzero(doubtful[k, :, t]), t)
            points, verified[at], reached[at] = _written_out(
                own, quantiles[t], linear[at], added[at]
            )
            terms[at] = points[:, : scaled.n_terms]
            runaway[at] = (
                reached[at][:, None] & own.involved((points - starts[k, t])[None], 1e-2)[0]
            )
    coefficients = scaled.coefficients(terms.reshape(len(terms), -1, scaled.n_terms))
    shares = found.share.copy()
    return PerturbedFits(coefficients.reshape(terms.shape), verified, reached, shares, runaway)


def can_write_out(scaled: Scaled) -> bool:
    """Return whether the design is small enough to be made dense, with the row added."""
    n, width = scaled.y.shape[1], scaled.constant.shape[1]
    return width - scaled.n_terms <= _DENSE_GROUPS and n * width <= _DENSE_NUMBERS


def _written_out(
    scaled: Scaled, quantile: float, linear: np.ndarray, outcomes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve draws with the row added and the effects as dummies.

    Returns their points, whether each is verified, and whether it reaches the row.
    """
    live, width, m = scaled.weights[0] > 0, linear.shape[1], scaled.n_terms
    design, masses = dummies.design(scaled).toarray()[live], scaled.weights[0, live]
    # Sparse dummies become what dense ones would be, so that the optima are ranked alike.
    change, weighted = np.eye(width), design[:, m:].T * masses[None]
    change[m:, :m] = -weighted @ design[:, :m] / np.maximum(weighted.sum(1, keepdims=True), 1e-300)
    change[:, :m] = change[:, np.argsort(scaled.columns[0])]
    # Groups that only pad the arrays would make the design singular, which is far slower to scale.
    change = change[:, np.append(np.ones(m, bool), weighted.any(axis=1))]
    design, rows = design @ change, -linear @ change / quantile
    points, verified = np.empty_like(linear), np.empty(len(linear), bool)
    for first in range(0, len(linear), step := max(1, _BLOCK // design.size)):
        part = slice(first, first + step)
        count = len(linear[part])
        x = np.empty((count, len(design) + 1, design.shape[1]))
        y, weights = np.ones((2, count, len(design) + 1))
        x[:, :-1], x[:, -1] = design, rows[part]
        y[:, :-1], y[:, -1] = scaled.y[0, live], outcomes[part]
        weights[:, :-1] = masses
        fits = fit_stacked(x, y, weights, [quantile])
        points[part], verified[part] = fits.coefficients[:, 0] @ change.T, fits.verified[:, 0]
    room = quantile * outcomes + (linear * points).sum(1)
    return points, verified, room <= 1e-9 * quantile * np.abs(outcomes)
