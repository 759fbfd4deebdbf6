"""Refits of one problem, each started from its original fit."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from itertools import starmap
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy
from numpy.typing import ArrayLike

from quantinfer.engine.solver import added_row, batch, fitting, sizes
from quantinfer.engine.solver.fitting import Solved
from quantinfer.engine.solver.problem import (
    Fits,
    MultiplierMatrix,
    PerturbedFits,
    Problem,
    TwoValued,
)
from quantinfer.engine.solver.program import Optimum, Perturbation, Program
from quantinfer.engine.solver.scaling import Scaled
from quantinfer.engine.solver.scores import residuals

# Problems share a call while their designs and draws come to no more than this many.
_JOINED = 2**18
# The clusters' terms go to a device if, written out, they are no more numbers than this.
_ON_DEVICE = 2**24
# With given gradients the added row lies this much further out, so that it binds only where the
# problem has no minimum. The paper's row can bind sooner, in small samples at outer quantiles.
_FURTHER = 1e3

Refits = TypeVar("Refits", Fits, PerturbedFits)


class ClusterTerms(NamedTuple):
    """Each cluster's part of the linear term at every quantile, in scaled units."""

    # (C, T * (p + 1)): for the dense columns, and then the term's value at the scaled origin.
    dense: np.ndarray
    others: Any  # (C, T * (m + G - p)) and sparse: for dummies and fixed effects, if there are any

    def written_out(self, n_quantiles: int) -> np.ndarray:
        """Return a (C, T, m + G + 1) array, with the value at the origin last."""
        shape = len(self.dense), n_quantiles, -1
        dense = self.dense.reshape(shape)
        if self.others is None:
            return dense
        others = self.others.toarray().reshape(shape)
        return np.concatenate([dense[..., :-1], others, dense[..., -1:]], axis=2)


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
        scaled, optima, merged_into = solved or fitting.solve_one(problem, quantiles)
        self._scaled, self._starts = scaled, optima.point[:, 0].copy()
        self.fits = fitting.unscale_one(problem, scaled, optima)
        errors = residuals(problem, self.fits)
        self._below = errors < 0
        # The number of rows that the fit passes through, at each quantile.
        self.n_on_fit = [int(row.size - np.count_nonzero(row)) for row in errors]
        # Where each row of the data lies among those of the scaled problem.
        self._rows = slice(len(problem.y)) if merged_into is None else merged_into
        weights = np.ones(len(problem.y)) if problem.weights is None else problem.weights
        self._weights = weights / scaled.weight_unit[0]
        self._offsets = problem.y / scaled.spread[0] - scaled.y[0, self._rows]
        counts = np.bincount(self._clusters)
        # The added row weighs as much as the mean row of the data, which merged rows outweigh.
        outcome = len(counts) * counts.max() * np.abs(problem.y).max() / scaled.spread[0]
        self._added_outcome = outcome * self._weights.sum() / np.count_nonzero(weights)

    @classmethod
    def many(
        cls, problems: Sequence[Problem], quantiles: ArrayLike, clusters: Sequence[Any]
    ) -> list["Resampler"]:
        """Return a resampler for each problem, with the original fits made side by side."""
        each = zip(problems, clusters, fitting.solve_each(problems, quantiles), strict=True)
        return [cls(problem, quantiles, codes, solved) for problem, codes, solved in each]

    def at(self, index: int) -> "Resampler":
        """Return the resampler of one of the quantiles."""
        one, span = copy(self), slice(index, index + 1)
        one.quantiles, one.fits = self.quantiles[span], Fits(*(field[span] for field in self.fits))
        one._starts, one._below = self._starts[:, span], self._below[span]
        one.n_on_fit = self.n_on_fit[span]
        vars(one).pop("_cluster_scores", None)
        return one

    def perturbed(
        self, multipliers: MultiplierMatrix, gradients: np.ndarray | None = None
    ) -> PerturbedFits:
        """Solve Hagemann (2017), Algorithm 3.2, for each row of (B, C) multipliers.

        (C, T, p) `gradients` replace each cluster's sum of weight * psi * x, in the problem's own
        units. They leave the fixed effects, and a problem's `dummies`, unperturbed.
        """
        terms = self._terms(gradients)

        def refit(some: MultiplierMatrix) -> PerturbedFits:
            """Solve one block of draws, and correct those that reach the added row."""
            programs, optima, at_origin = self._solve_perturbed(some, terms)
            added = self._added_outcomes(at_origin, gradients is not None)
            found = added_row.complete(self._scaled, programs, optima, added)
            return PerturbedFits(*(field[0] for field in found))

        return self._in_blocks(refit, multipliers, 0)

    @staticmethod
    def perturbed_many(
        resamplers: Sequence["Resampler"],
        multipliers: Sequence[MultiplierMatrix],
        gradients: Sequence[np.ndarray | None] | None = None,
    ) -> list[PerturbedFits]:
        """Do as `perturbed` for each, with the draws of small problems in common calls.

        The resamplers have the same quantiles.
        """
        given = [None] * len(resamplers) if gradients is None else gradients
        first, pairs = resamplers[0], list(zip(resamplers, multipliers, given, strict=True))
        step = _JOINED // (len(multipliers[0]) * first._starts.size + first._scaled.x.size)
        shapes = {
            (r._scaled.x.shape, r._scaled.places.shape, r._starts.shape, len(drawn))
            for r, drawn, _ in pairs
        }
        if min(step, len(pairs)) < 2 or len(shapes) > 1:
            return [resampler.perturbed(drawn, own) for resampler, drawn, own in pairs]
        fits: list[PerturbedFits] = []
        for start in range(0, len(pairs), step):
            some = pairs[start : start + step]
            linear, added = [], []
            for r, drawn, own in some:
                sums, at_origin = r._cluster_sums(drawn, r._terms(own))
                linear.append(sums)
                added.append(r._added_outcomes(at_origin, own is not None))
            scaled = Scaled(
                *map(np.concatenate, zip(*(r._scaled for r, _, _ in some), strict=True))
            )
            starts = np.concatenate([r._starts for r, _, _ in some])
            programs = scaled.programs(first.quantiles, starts, np.stack(linear))
            optima = batch.solve(programs, True)
            found = added_row.complete(scaled, programs, optima, np.stack(added))
            fits += starmap(PerturbedFits, zip(*found, strict=True))
        return fits

    def reweighted(self, factors: np.ndarray) -> Fits:
        """Refit with the weights multiplied by each row of (B, n) factors."""
        return self._in_blocks(self._reweighted, factors, self._scaled.y.size)

    def _in_blocks(
        self, refit: Callable[[Any], Refits], draws: MultiplierMatrix, n_factors: int
    ) -> Refits:
        """Apply `refit` to the draws in blocks that fit one call of the solver, and join the
        results.
        """
        step = sizes.draws_per_call(n_factors, self._starts.size)
        if len(draws) <= step:
            return refit(draws)
        blocks = [refit(draws[first : first + step]) for first in range(0, len(draws), step)]
        return type(blocks[0])(*map(np.concatenate, zip(*blocks, strict=True)))

    def _solve_perturbed(
        self, multipliers: MultiplierMatrix, terms: ClusterTerms
    ) -> tuple[Program, Optimum, np.ndarray]:
        """Return the draws' programs, their optima, and their linear terms' values at the origin.

        A device that takes the draws also makes their multipliers and cluster sums, if it can.
        """
        scaled, shape = self._scaled, (1, len(multipliers), *self._starts.shape[1:])
        if (
            isinstance(multipliers, TwoValued)
            and len(terms.dense) * self._starts.size <= _ON_DEVICE
        ):
            programs = scaled.programs(self.quantiles, self._starts, np.empty(shape))
            if batch.takes_main_path(programs):
                drawn = Perturbation(multipliers, terms.written_out(shape[2]), np.empty(shape[:3]))
                return programs, batch.solve_by_main_path(programs, True, drawn), drawn.at_origin
        linear, at_origin = self._cluster_sums(multipliers, terms)
        programs = scaled.programs(self.quantiles, self._starts, linear[None])
        return programs, batch.solve(programs, True), at_origin[None]

    def _cluster_sums(
        self, multipliers: MultiplierMatrix, terms: ClusterTerms
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the draws' (B, T, m + G) linear terms, and their (B, T) values at the origin."""
        shape = len(multipliers), len(self.quantiles), -1
        sums = (multipliers @ terms.dense).reshape(shape)
        linear = sums[..., :-1]
        if terms.others is not None:
            linear = np.concatenate([linear, (multipliers @ terms.others).reshape(shape)], axis=2)
        return linear, sums[..., -1]

    def _added_outcomes(self, at_origin: np.ndarray, given_gradients: bool) -> np.ndarray:
        """Return the outcome of the added row of Algorithm 3.2, for each draw and quantile."""
        added = self._added_outcome * (_FURTHER if given_gradients else 1.0)
        return added + at_origin / self.quantiles

    def _terms(self, gradients: np.ndarray | None) -> ClusterTerms:
        """Return the clusters' terms: `gradients` in scaled units, or else their own scores."""
        if gradients is None:
            return self._cluster_scores
        scaled, (count, n_quantiles, p) = self._scaled, gradients.shape
        slopes = gradients @ scaled.transform[0, :p, :p].T
        slopes[..., np.flatnonzero(~scaled.x[0].any(1))] = 0
        at_origin = gradients @ scaled.origin[0, :p, None] / scaled.spread[0]
        dense = np.concatenate([slopes, at_origin], axis=2) / scaled.weight_unit[0]
        width = n_quantiles * (scaled.origin.shape[1] - p)
        others = scipy.sparse.csr_array((count, width)) if width else None
        return ClusterTerms(dense.reshape(count, -1), others)

    def _reweighted(self, factors: np.ndarray) -> Fits:
        """Refit with each row's weight multiplied by each draw's `factors`, (B, n)."""
        scaled, count = self._scaled, len(factors)
        given = sizes.zeros((1, count, scaled.y.shape[1]))
        if isinstance(self._rows, slice):
            given[0, :, self._rows] = factors
        else:
            shares = self._weights / np.maximum(scaled.weights[0, self._rows], 1e-300)
            for mean, draw in zip(given[0], factors, strict=True):
                mean[:] = np.bincount(self._rows, draw * shares, len(mean))
        found = batch.solve(scaled.programs(self.quantiles, self._starts, factors=given), True)
        fits = fitting.unscale(scaled, found, self._n_groups)
        return Fits(*(f.reshape(count, len(self.quantiles), *f.shape[2:]) for f in fits))

    @cached_property
    def _cluster_scores(self) -> ClusterTerms:
        """Return each cluster's sum of weight * psi * x, at every quantile."""
        scaled, rows = self._scaled, self._rows
        p, width = scaled.x.shape[1], self._starts.shape[2]
        n_clusters = int(self._clusters.max()) + 1
        # psi(0) is the quantile, so a row on the fit counts as above it.
        scores = self._weights * (self.quantiles[:, None] - self._below)
        levels = np.arange(len(scores))[:, None]
        cells = (self._clusters * len(scores) + levels).ravel()
        dense = np.empty((n_clusters * len(scores), p + 1))
        for j in range(p + 1):
            column = scaled.x[0, j, rows] if j < p else self._offsets
            dense[:, j] = np.bincount(cells, (scores * column).ravel(), len(dense))
        if width == p:
            return ClusterTerms(dense.reshape(n_clusters, -1), None)
        sets, at = np.nonzero(scaled.places[0][:, rows] < width)
        columns = (scaled.places[0][:, rows][sets, at] - p + (width - p) * levels).ravel()
        entries = scores[:, at].ravel(), (np.tile(self._clusters[at], len(scores)), columns)
        others = scipy.sparse.csr_array(entries, shape=(n_clusters, len(scores) * (width - p)))
        return ClusterTerms(dense.reshape(n_clusters, -1), others)
