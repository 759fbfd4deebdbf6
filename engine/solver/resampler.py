"""Refits of one problem, each started from its original fit."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import chain, starmap
from typing import Any, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from quantinfer.engine.solver import fitting, ladder, perturbation
from quantinfer.engine.solver.batch import Indexed, Origin
from quantinfer.engine.solver.fitting import Solved
from quantinfer.engine.solver.perturbation import Perturbations
from quantinfer.engine.solver.problem import Fits, PerturbedFits, Problem
from quantinfer.engine.solver.scores import residuals

# Draws are solved in blocks that hold about this many numbers, which bounds memory.
_BLOCK = 2**21
# Problems share a call while their designs and draws come to no more than this many.
_JOINED = 2**18

Refits = TypeVar("Refits", Fits, PerturbedFits)


class Resampler:
    """The original fit of a problem, and what its resampled fits share. Holds only NumPy arrays.

    `clusters` are codes 0..C-1, needed for `perturbed`; without them each row is a cluster.
    """

    def __init__(
        self,
        problem: Problem,
        quantiles: ArrayLike,
        clusters: np.ndarray | None = None,
        solved: Solved | None = None,
    ) -> None:
        self.quantiles = np.asarray(quantiles, float)
        self._n_groups = fitting.count_groups(problem)
        self._clusters = np.arange(len(problem.y)) if clusters is None else clusters
        scaled, outcomes, places = solved or fitting.solve_one(problem, quantiles)
        self._scaled = scaled
        self.fits = fitting.unscale_one(problem, scaled, outcomes)
        self._below = residuals(problem, self.fits) < 0
        # Rows of the scaled problem, and where each row of the data lies among them.
        self._n_rows = len(problem.y) if places is None else int(places.max()) + 1
        self._places = slice(self._n_rows) if places is None else places
        weights = np.ones(len(problem.y)) if problem.weights is None else problem.weights
        self._weights = weights / scaled.weight_unit[0]
        self._offsets = problem.y / scaled.spread[0] - scaled.y[0, self._places]
        counts = np.bincount(self._clusters)
        # The added row weighs as much as the mean row of the data, which merged rows outweigh.
        outcome = len(counts) * counts.max() * np.abs(problem.y).max() / scaled.spread[0]
        self._added_outcome = outcome * self._weights.sum() / np.count_nonzero(weights)
        curvatures = zip(*map(self._curvature, outcomes.point), strict=True)
        self._origin = Origin(
            scaled, self._n_rows, self.quantiles, outcomes.point, *map(np.array, curvatures)
        )

    @classmethod
    def many(
        cls, problems: Sequence[Problem], quantiles: ArrayLike, clusters: Sequence[Any]
    ) -> list["Resampler"]:
        """Return a resampler for each problem, with the original fits made side by side."""
        each = zip(problems, clusters, fitting.solve_each(problems, quantiles), strict=True)
        return [cls(problem, quantiles, codes, solved) for problem, codes, solved in each]

    def perturbed(
        self, multipliers: np.ndarray, gradients: np.ndarray | None = None
    ) -> PerturbedFits:
        """Solve Hagemann (2017), Algorithm 3.2, for each row of (B, C) multipliers.

        (C, T, p) `gradients` replace each cluster's sum of weight * psi * x, in the problem's own
        units. They leave the fixed effects unperturbed.
        """
        return self._in_blocks(lambda some: self._perturbed(some, gradients), multipliers)

    @staticmethod
    def perturbed_many(
        resamplers: Sequence["Resampler"],
        multipliers: Sequence[np.ndarray],
        gradients: Sequence[np.ndarray | None] | None = None,
    ) -> list[PerturbedFits]:
        """Do as `perturbed` for each, with the draws of small problems in common calls.

        The resamplers have the same quantiles, and each has the same number of draws.
        """
        given = [None] * len(resamplers) if gradients is None else gradients
        first, pairs = resamplers[0], list(zip(resamplers, multipliers, given, strict=True))
        step = _JOINED // (len(multipliers[0]) * first._origin.points.size + first._scaled.x.size)
        if step < 2 or first._n_groups or len({r._scaled.x.shape for r in resamplers}) > 1:
            return [resampler.perturbed(drawn, own) for resampler, drawn, own in pairs]
        fits: list[PerturbedFits] = []
        for start in range(0, len(pairs), step):
            some = pairs[start : start + step]
            each = zip(*(r._perturbations(drawn, own) for r, drawn, own in some), strict=True)
            with jax.enable_x64(True):
                found = perturbation.solve(
                    Origin.joined([r._origin for r, _, _ in some]),
                    Perturbations(*map(np.concatenate, each)),
                )
            fits += starmap(PerturbedFits, zip(*found, strict=True))
        return fits

    def reweighted(self, factors: np.ndarray) -> Fits:
        """Refit with the weights multiplied by each row of (B, n) factors."""
        return self._in_blocks(self._reweighted, factors)

    def _in_blocks(self, refit: Callable[[np.ndarray], Refits], draws: np.ndarray) -> Refits:
        step = max(1, _BLOCK // (draws.shape[1] // 4 + 4 * self._origin.points.size))
        with jax.enable_x64(True):
            blocks = [refit(draws[first : first + step]) for first in range(0, len(draws), step)]
        return type(blocks[0])(*map(np.concatenate, zip(*blocks, strict=True)))

    def _perturbed(self, multipliers: np.ndarray, gradients: np.ndarray | None) -> PerturbedFits:
        found = perturbation.solve(self._origin, self._perturbations(multipliers, gradients))
        return PerturbedFits(*(field[0] for field in found))

    def _perturbations(
        self, multipliers: np.ndarray, gradients: np.ndarray | None
    ) -> Perturbations:
        p = self._scaled.x.shape[1]
        dense, by_group = self._cluster_scores if gradients is None else self._given(gradients)
        sums = (multipliers @ dense).reshape(-1, p + 1)
        linear = sums[:, :p]
        if by_group is not None:
            linear = np.hstack([linear, (multipliers @ by_group).reshape(len(sums), -1)])
        at_origin = sums[:, p].reshape(len(multipliers), -1) / self.quantiles
        return Perturbations(linear, self._added_outcome + at_origin.ravel())

    def _given(self, gradients: np.ndarray) -> tuple[np.ndarray, Any]:
        """Return gradients in the problem's units as `_cluster_scores` returns its own."""
        scaled, (count, n_quantiles, p) = self._scaled, gradients.shape
        slopes = gradients @ scaled.transform[0].T * scaled.x[0].any(1)
        at_origin = gradients @ scaled.origin[0, :p, None] / scaled.spread[0]
        dense = np.concatenate([slopes, at_origin], axis=2) / scaled.weight_unit[0]
        width = n_quantiles * (scaled.origin.shape[1] - p)
        return dense.reshape(count, -1), sparse.csr_array((count, width)) if width else None

    def _reweighted(self, factors: np.ndarray) -> Fits:
        scaled, count = self._scaled, len(factors)
        weights = np.zeros((count, scaled.y.shape[1]))
        if isinstance(self._places, slice):
            np.multiply(factors, self._weights, weights[:, self._places])
        else:
            for total, draw in zip(weights, factors, strict=True):
                total[:] = np.bincount(self._places, draw * self._weights, len(total))
        # The shared curvature is that of the original total weight.
        units = np.maximum(weights.sum(1) / scaled.weights.sum(), 1e-300)
        weights /= units[:, None]
        owner = np.repeat(np.arange(count), len(self.quantiles))
        linear = np.zeros((len(owner), self._origin.points.shape[1]))
        found: Any = ladder.solve(self._origin.batch(Indexed(weights, owner), linear))
        found.objective[:] *= units[owner]
        fits = fitting.unscale(scaled, found, self._n_groups)
        return Fits(*(f.reshape(count, len(self.quantiles), *f.shape[2:]) for f in fits))

    def _residuals(self, point: np.ndarray) -> np.ndarray:
        return (self._scaled.y[0] - self._scaled.fitted(point))[: self._n_rows]

    def _curvature(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Estimate the inverse curvature at the fit, from the rows nearest to it."""
        scaled, n = self._scaled, self._n_rows
        p = scaled.x.shape[1]
        distances = np.abs(self._residuals(point))
        rank = min(n // 2, int(3 * n ** (2 / 3)) + 2 * (p + self._n_groups))
        width = max(np.partition(distances, rank)[rank], 1e-3)
        near = np.flatnonzero(distances <= width)
        x, densities = scaled.x[0][:, near], scaled.weights[0, near] / (2 * width)
        total = max(densities.sum(), 1e-3)
        # Leaning on the constant-density curvature keeps it well conditioned.
        curvature = 0.9 * (x * densities) @ x.T + 0.1 * total * np.eye(p)
        effect_steps = n / total / np.maximum(scaled.group_weights()[0], 1e-3)
        return np.linalg.inv(curvature), effect_steps

    @cached_property
    def _cluster_scores(self) -> tuple[np.ndarray, Any]:
        """Return each cluster's part of the linear term, at every quantile.

        The first is (C, T * (p + 1)), where the extra column is the term's value at the scaled
        origin. The second is sparse, (C, T * G), and None without fixed effects.
        """
        scaled, places = self._scaled, self._places
        p = scaled.x.shape[1]
        n_clusters = int(self._clusters.max()) + 1
        dense = np.empty((n_clusters, len(self.quantiles), p + 1))
        by_group = []
        for t, quantile in enumerate(self.quantiles):
            # psi(0) is the quantile, so a row on the fit counts as above it.
            scores = self._weights * (quantile - self._below[t])
            for j, column in enumerate(
                chain((row[places] for row in scaled.x[0]), [self._offsets])
            ):
                dense[:, t, j] = np.bincount(self._clusters, scores * column, n_clusters)
            if self._n_groups:
                cells = (self._clusters, scaled.groups[0, places])
                shape = (n_clusters, self._origin.points.shape[1] - p)
                by_group.append(sparse.csr_array((scores, cells), shape=shape))
        return dense.reshape(n_clusters, -1), sparse.hstack(by_group, "csr") if by_group else None
