"""The added row of Hagemann (2017), Algorithm 3.2, without adding a row.

While the row (Y*, -c / quantile) lies above the fit, its loss is the linear term c @ point. When
that term makes the program unbounded, the fit runs along a ray until it meets the row. The row's
dual value then scales c by the largest share at which the program is still bounded. So we find
that share, solve with it, and add the ray. This keeps the design shared between draws and its
fixed effects sparse, and keeps numbers of the size of Y* out of the simplex.
"""

from itertools import pairwise

import numpy as np

from quantinfer.engine.solver.certificate import MARGIN
from quantinfer.engine.solver.fitting import fit_stacked
from quantinfer.engine.solver.scaling import Scaled

# A ray is level when it opens this close to the whole linear term, as with multipliers of ±1.
_LEVEL = 1e-10
# The most numbers, and fixed effects, in a design that is written out with its added row.
_DENSE_NUMBERS, _DENSE_GROUPS = 2**25, 400
_BLOCK = 2**22


class Runaways:
    """For each of a batch of draws, the share of its linear term that it keeps, and its ray."""

    def __init__(
        self, scaled: Scaled, owners: np.ndarray, quantiles: np.ndarray, linear: np.ndarray
    ) -> None:
        self.scaled, self.owners, self.quantiles, self.full = scaled, owners, quantiles, linear
        self.linear = linear.copy()
        self.shares = np.ones(len(linear))
        self.rays = np.zeros_like(linear)
        if scaled.groups.size:
            self._bound_by_effects()

    def revise(self, draws: np.ndarray, rays: np.ndarray) -> np.ndarray:
        """Lower the shares of draws that fall for ever along these rays (Dinkelbach's method)."""
        scaled = self.scaled
        rises = np.empty(len(draws))
        owners, step = self.owners[draws], max(1, _BLOCK // scaled.y.shape[1])
        cuts = np.union1d(np.flatnonzero(np.diff(owners)) + 1, np.arange(0, len(draws), step))
        for first, last in pairwise([*cuts, len(draws)]):
            rates = scaled.fitted(rays[first:last], owners[first])
            losses = rates * ((rates > 0) - self.quantiles[draws[first:last], None])
            rises[first:last] = losses @ scaled.weights[owners[first]]
        falls = -(self.full[draws] * rays).sum(1)
        unbounded = (rises > 0) & (-(self.linear[draws] * rays).sum(1) > rises * (1 - MARGIN / 2))
        self._keep(draws[unbounded], rises[unbounded] / falls[unbounded], rays[unbounded])
        return unbounded

    def complete(self, points: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
        """Move `points` along their rays to the added rows. Marks those already past their row."""
        room = self.quantiles * outcomes + (self.full * points).sum(1)
        falls = -(self.full * self.rays).sum(1)
        points += np.divide(room, falls, np.zeros_like(room), where=falls > 0)[:, None] * self.rays
        return room < 0

    def _bound_by_effects(self) -> None:
        """The ray of one fixed effect needs no search. It wins a tie with any found later."""
        p = self.scaled.x.shape[1]
        pulls = self.full[:, p:]
        sides = np.where(pulls > 0, self.quantiles[:, None], 1 - self.quantiles[:, None])
        rises = sides * self.scaled.group_weights()[self.owners]
        strain = np.divide(np.abs(pulls), rises, np.zeros_like(pulls), where=rises > 0)
        draws = np.flatnonzero(strain.max(1) > 1 - _LEVEL)
        worst = strain[draws].argmax(1)
        rays = np.zeros((len(draws), self.full.shape[1]))
        rays[np.arange(len(draws)), p + worst] = -np.sign(pulls[draws, worst])
        self._keep(draws, 1 / strain[draws, worst], rays)

    def _keep(self, draws: np.ndarray, shares: np.ndarray, rays: np.ndarray) -> None:
        # Along a level ray every point is optimal, so the draw need not run at all.
        level = shares > 1 - _LEVEL
        shares = np.where(level, 1.0, shares)
        self.shares[draws], self.rays[draws] = shares, rays * ~level[:, None]
        self.linear[draws] = self.full[draws] * (shares * (1 - MARGIN))[:, None]


def can_write_out(scaled: Scaled) -> bool:
    p, n = scaled.x.shape[1:]
    n_groups = scaled.level.shape[1] - p
    return n_groups <= _DENSE_GROUPS and n * (p + n_groups) <= _DENSE_NUMBERS


def solve_written_out(
    scaled: Scaled, quantile: float, linear: np.ndarray, outcomes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve draws with the row added and the effects as dummies.

    Returns their points, whether each is verified, and whether it reaches the row.
    """
    live = scaled.weights[0] > 0
    design = scaled.x[0].T[live]
    width = linear.shape[1]
    if scaled.groups.size:
        design = np.hstack([design, np.eye(width - design.shape[1])[scaled.groups[0, live]]])
    points, verified = np.empty_like(linear), np.empty(len(linear), bool)
    for first in range(0, len(linear), step := max(1, _BLOCK // design.size)):
        part = slice(first, first + step)
        count = len(linear[part])
        x = np.empty((count, len(design) + 1, width))
        y, weights = np.ones((2, count, len(design) + 1))
        x[:, :-1], x[:, -1] = design, -linear[part] / quantile
        y[:, :-1], y[:, -1] = scaled.y[0, live], outcomes[part]
        weights[:, :-1] = scaled.weights[0, live]
        fits = fit_stacked(x, y, weights, [quantile])
        points[part], verified[part] = fits.coefficients[:, 0], fits.verified[:, 0]
    room = quantile * outcomes + (linear * points).sum(1)
    return points, verified, room <= 1e-9 * quantile * np.abs(outcomes)
