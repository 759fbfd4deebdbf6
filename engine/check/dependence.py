"""Normal scores that share shocks within sets of rows, and over time, as much as the data do.

Residuals understate a shock, by as much as the model has absorbed of it. So each kind of shock is
drawn and passed through the model, and the variances are those whose mixture has the data's sums
of squares: Henderson's (1953) method of moments, with simulated expectations.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from quantinfer.engine.check.layout import NullModel

# A mixture of autoregressions with these coefficients is near any correlation that decays.
_PERSISTENCES = (0.0, 0.35, 0.6, 0.75, 0.85, 0.95)
# Owners times periods, for each row. Factors that meet more rarely are no panel.
_SPARSEST = 10
_PROBED_ROWS, _FEWEST_PROBES, _MOST_PROBES = 100_000, 16, 64
# A shock of which the residuals keep less than this is one of the model's own effects.
_ABSORBED = 1e-6
# The share of each statistic's variance that is taken to be its own, since the probes are few.
_RIDGE = 0.01


class Shock(NamedTuple):
    """Standard normal in each cell of a grid, and autoregressive along the grid's rows."""

    cells: np.ndarray  # each row's place in the flattened grid
    shape: tuple[int, int]
    persistence: float = 0.0

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Draw the shock, and return its value in each row."""
        return self._filtered(rng.standard_normal(self.shape)).ravel()[self.cells]

    def sum_of_squares(self) -> Callable[[np.ndarray], float]:
        """Return a statistic of residuals that grows with this kind of shock."""
        size = self.shape[0] * self.shape[1]
        roots = np.sqrt(np.maximum(np.bincount(self.cells, minlength=size), 1))

        def statistic(values: np.ndarray) -> float:
            """Sum the residuals by cell, filter the sums along the grid, and add up
            their squares.
            """
            sums = np.bincount(self.cells, values, size) / roots
            return float(np.square(self._filtered(sums.reshape(self.shape))).sum())

        return statistic

    def _filtered(self, grid: np.ndarray) -> np.ndarray:
        """Turn each row of white noise into a stationary AR(1) series, in place."""
        lag = 1
        grid[:, 1:] *= np.sqrt(1 - self.persistence**2)
        while self.persistence and lag < self.shape[1]:
            grid[:, lag:] += self.persistence**lag * grid[:, :-lag]
            lag *= 2
        return grid


class Dependence(NamedTuple):
    """Each shock has its share of a variance of 1. The rest is each row's own."""

    n_rows: int
    shocks: list[Shock]
    shares: np.ndarray

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Draw a standard normal score for each row, with the shared shocks in it."""
        scores = np.sqrt(max(0.0, 1 - self.shares.sum())) * rng.standard_normal(self.n_rows)
        for shock, share in zip(self.shocks, self.shares, strict=True):
            scores += np.sqrt(share) * shock.draw(rng)
        return scores


def fit_dependence(
    layout: NullModel,
    residuals: Callable[[np.ndarray], np.ndarray],
    scores: np.ndarray,
    hidden: float,
    rng: np.random.Generator,
) -> Dependence:
    """Estimate the share of the normal `scores`' variance that each kind of shared shock holds.

    `residuals` passes values through the model. `hidden` is the variance that the scores lack
    because tied rows have the same one.
    """
    n_rows = scores.size
    shocks = [Shock(np.arange(n_rows), (n_rows, 1)), *_candidates(layout, n_rows)]
    shocks = [each for each in shocks if residuals(each.draw(rng)).var() > _ABSORBED]
    if len(shocks) < 2:
        return Dependence(n_rows, [], np.zeros(0))
    statistics = [shock.sum_of_squares() for shock in shocks]

    def measured(values: np.ndarray) -> list[float]:
        """Return each shock's statistic on the residuals of `values`."""
        left = residuals(values)
        return [statistic(left) for statistic in statistics]

    probes = int(np.clip(_PROBED_ROWS // n_rows, _FEWEST_PROBES, _MOST_PROBES))
    drawn = np.array([[measured(shock.draw(rng)) for _ in range(probes)] for shock in shocks])
    # The statistics are much alike, so they are weighed by their covariance in independent rows.
    covariance = np.cov(drawn[0].T)
    root = np.linalg.cholesky(covariance + _RIDGE * np.diag(np.diag(covariance)))
    expected, observed = drawn.mean(axis=1).T, measured(scores)
    variances = nnls(np.linalg.solve(root, expected), np.linalg.solve(root, observed))[0]
    # Ties weaken a correlation by the share of the variance that they hide.
    total = variances.sum() or 1.0
    shares = variances[1:] / total * (total + hidden) / total
    kept = np.flatnonzero(shares)
    return Dependence(n_rows, [shocks[k + 1] for k in kept], shares[kept] / max(1, shares.sum()))


def _candidates(layout: NullModel, n_rows: int) -> list[Shock]:
    """List the shocks that rows may share: one for each set of rows, and AR(1) series
    over periods.
    """
    shocks = [Shock(codes, (int(codes.max()) + 1, 1)) for codes in layout.sets]
    for owners, periods in layout.series:
        shape = int(owners.max()) + 1, int(periods.max()) + 1
        if shape[0] * shape[1] <= _SPARSEST * n_rows:
            cells = owners.astype(np.intp) * shape[1] + periods
            shocks += [Shock(cells, shape, each) for each in _PERSISTENCES]
    return [each for each in shocks if each.persistence or np.bincount(each.cells).max() > 1]
