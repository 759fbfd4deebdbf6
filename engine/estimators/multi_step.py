"""What the estimators of several steps share. Each says how to estimate many samples at once."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from quantinfer.engine import solver
from quantinfer.engine.estimators.by_cluster import size_balancing
from quantinfer.engine.estimators.by_cluster.regressions import Regressions
from quantinfer.engine.estimators.protocol import Curves, FitsSubsets, HasInfluence
from quantinfer.engine.estimators.quantile_regression.estimator import problem_of
from quantinfer.engine.estimators.samples import Samples, at_once, resamples, rows_of, stack_subsets
from quantinfer.engine.formula import Design
from quantinfer.engine.pieces import in_pieces
from quantinfer.engine.solver import Fits
from quantinfer.engine.stats.least_squares import Within
from quantinfer.engine.stats.shared_rows import SharedBasis

Steps = TypeVar("Steps")
# It takes (B, n) weight factors, and returns their fits and which of those can be relied on.
Shortcut = Callable[[np.ndarray], tuple[Fits, np.ndarray]]

# A resample with a smaller share of the rows is quicker fitted on those alone.
_SHARE_FOR_SHORTCUT = 0.2
# A shortcut takes as many resamples as keep this many numbers in the cache. If that is too few for
# matrix products to be efficient, it takes them all.
_CACHED, _FEWEST_AT_ONCE = 2**15, 8


@dataclass(frozen=True, eq=False)
class FullSampleFit(Generic[Steps]):
    """The fit to all the rows, and what its steps found on the way, as a stack of one sample."""

    design: Design
    quantiles: np.ndarray
    fits: Fits
    steps: Steps
    estimator: "MultiStepEstimator[Steps]"

    @cached_property
    def shortcut(self) -> Shortcut | None:
        """The estimator's quicker way to refit, which is set up at the first resample."""
        return self.estimator.shortcut(self)


class MultiStepEstimator(HasInfluence[FullSampleFit[Steps]], FitsSubsets[Regressions]):
    """The base of estimators with several steps, such as a first stage and then a fit.

    A subclass gives `estimate`, `seconds` and `influence`. From those it can fit all the rows,
    resamples and single clusters.
    """

    # About how many times as quick as the steps its `shortcut` is.
    shortcut_gain = 1.0

    @abstractmethod
    def estimate(
        self, samples: Samples, quantiles: np.ndarray, whole: FullSampleFit[Steps] | None
    ) -> tuple[Fits, Steps]:
        """Run every step in each of K samples. Return the fits (K, T), and what the steps found.

        If the samples are resamples, `whole` is the full-sample fit that they came from. An
        estimator that minimises no loss gives the objective as NaN.
        """

    @abstractmethod
    def seconds(self, n_rows: float, n_terms: int, n_groups: int, guided: bool) -> float:
        """Estimate the seconds of one sample at one quantile. `guided` means that a full-sample fit
        helps.
        """

    def fit_full_sample(
        self, designs: Sequence[Design], quantiles: Sequence[float]
    ) -> list[FullSampleFit[Steps]]:
        """Run every step on all the rows of each design."""
        return [self._fit_all_rows(design, np.array(quantiles)) for design in designs]

    def _fit_all_rows(self, design: Design, quantiles: np.ndarray) -> FullSampleFit[Steps]:
        """Fit one design on all its rows, and keep the intermediate steps."""
        fits, steps = self.estimate_all_rows(design, quantiles)
        return FullSampleFit(design, quantiles, Fits(*(field[0] for field in fits)), steps, self)

    def estimate_all_rows(self, design: Design, quantiles: np.ndarray) -> tuple[Fits, Steps]:
        """Do as `estimate` for the data themselves, as a stack of one sample."""
        return self.estimate(resamples(design), quantiles, None)

    def estimate_by_quantiles(
        self, design: Design, quantiles: np.ndarray
    ) -> tuple[Fits, list[Steps]]:
        """Do the same in pieces, for an estimator whose quantiles share little of their work."""
        samples, seconds = resamples(design), quantiles.size * self.seconds_per_fit(design)
        pieces = in_pieces(
            lambda span: self.estimate(samples, quantiles[span], None), quantiles.size, seconds
        )
        fields = zip(*(fits for fits, _ in pieces), strict=True)
        fits = Fits(*(np.concatenate(field, axis=1) for field in fields))
        return fits, [steps for _, steps in pieces]

    def shortcut(self, full: FullSampleFit[Steps]) -> Shortcut | None:
        """Return a way to refit that shares work among resamples, if there is one for this fit.

        It is given only resamples that hold their groups whole, and may decline any of them.
        """
        return None

    def reweighted(self, full: FullSampleFit[Steps], factors: np.ndarray, share: float) -> Fits:
        """Refit under each row of (B, n) weight factors, by the shortcut where it serves."""
        design = full.design
        if share < _SHARE_FOR_SHORTCUT or _splits_groups(design, factors) or not full.shortcut:
            return self._run_steps(full, factors, share)
        step = _CACHED // design.y.size
        count = math.ceil(len(factors) / step) if step >= _FEWEST_AT_ONCE else 1
        blocks = list(map(full.shortcut, np.array_split(factors, count)))
        fits = joined([own for own, _ in blocks])
        if (declined := ~np.concatenate([sound for _, sound in blocks])).any():
            again = self._run_steps(full, factors[declined], share)
            for field, own in zip(fits, again, strict=True):
                field[declined] = own
        return fits

    def _run_steps(self, full: FullSampleFit[Steps], factors: np.ndarray, share: float) -> Fits:
        """Run every step again under each row of factors, a block of resamples at a time."""
        design, quantiles = full.design, full.quantiles
        step = at_once(design, share * design.y.size, quantiles.size)
        # Resamples are taken column by column.
        design = replace(design, x=np.asfortranarray(design.x))
        blocks = (resamples(design, factors[k : k + step]) for k in range(0, len(factors), step))
        return joined([self.estimate(block, quantiles, full)[0] for block in blocks])

    def residuals(self, design: Design, fits: Fits) -> np.ndarray:
        """Return the (T, n) residuals of fits to a design."""
        return solver.residuals(problem_of(design), fits)

    def seconds_per_fit(self, design: Design) -> float:
        """Estimate the seconds that a fit to all the rows takes at one quantile."""
        return self.seconds(design.y.size, _width(design), design.n_groups, False)

    def seconds_per_refit(self, design: Design, share: float = 1.0) -> float:
        """Estimate the seconds of one refit at one quantile, on a `share` of the rows."""
        whole_groups = design.groups is None or design.clusters is not None
        if share >= _SHARE_FOR_SHORTCUT and whole_groups and design.dummies is None:
            share = min(share, 1 / self.shortcut_gain)
        return self.seconds(share * design.y.size, _width(design), design.n_groups, True)

    def seconds_per_subset(self, model: Regressions, n_quantiles: int) -> float:
        """Estimate the seconds that one cluster or pair takes, at all the quantiles."""
        fits = n_quantiles * (1 if model.balancing is None else 1 + size_balancing.FEWEST)
        return fits * self.seconds(float(model.lengths.mean()), _width(model), 0, False)

    def fit_subsets(
        self, requests: Sequence[tuple[Regressions, np.ndarray]], quantiles: np.ndarray
    ) -> list[Curves]:
        """Return the target's estimates in the chosen clusters or pairs of each model."""
        return [self._curves(model, chosen, quantiles) for model, chosen in requests]

    def subset_samples(
        self, model: Regressions, rows: Sequence[np.ndarray], wholes: Sequence[np.ndarray]
    ) -> Samples:
        """Stack sets of rows as samples. Each is the subset in `wholes`, or a subsample of it."""
        return stack_subsets(model, rows)

    def _curves(self, model: Regressions, chosen: np.ndarray, quantiles: np.ndarray) -> Curves:
        """Estimate the target in each chosen subset, averaged over subsamples if its arms are
        balanced.
        """
        each = zip(chosen.tolist(), rows_of(model, chosen), strict=True)
        sets = [[whole, *size_balancing.subsamples(model, subset)] for subset, whole in each]
        rows, wholes = zip(*((part, own[0]) for own in sets for part in own), strict=True)
        step = at_once(model, max(map(len, rows)), quantiles.size)
        spans = (slice(k, k + step) for k in range(0, len(rows), step))
        blocks = (self.subset_samples(model, rows[span], wholes[span]) for span in spans)
        fits = joined(
            [self.estimate(b, quantiles, None)[0]._replace(effects=b.y[:, :0]) for b in blocks]
        )
        at = ..., model.target
        owners = [(model, subset) for subset in chosen.tolist()]
        found = Curves(fits.coefficients[at], fits.verified, fits.identified[at])
        return size_balancing.by_subset(owners, np.array(list(map(len, sets))), found)


def joined(blocks: Sequence[Fits]) -> Fits:
    """Concatenate fits along their first axis."""
    return Fits(*map(np.concatenate, zip(*blocks, strict=True)))


def closed_form(coefficients: np.ndarray, effects: np.ndarray, identified: np.ndarray) -> Fits:
    """Wrap coefficients (K, T, p) from no linear program as `Fits`. `identified` is (K, p)."""
    shape = coefficients.shape
    everywhere = np.broadcast_to(identified[:, None], shape)
    return Fits(
        coefficients, effects, np.full(shape[:2], np.nan), np.ones(shape[:2], bool), everywhere
    )


def shares_rows(design: Design, within: Within) -> bool:
    """Return whether resamples can use the basis of the whole sample's least squares."""
    small = SharedBasis.fits_in_memory(design.x.shape[1], design.y.size)
    return small and design.dummies is None and bool(within.kept.all())


def _splits_groups(design: Design, factors: np.ndarray) -> bool:
    """Return whether any resample gives two rows of one fixed effect different factors."""
    if design.groups is None:
        return False
    # A sum of the resamples with unlike weights differs between two rows if any resample does.
    mixed = np.cos(np.arange(len(factors))) @ factors
    of_group = np.empty(design.n_groups)
    of_group[design.groups] = mixed
    return not np.allclose(mixed, of_group[design.groups], rtol=0, atol=1e-10)


def _width(model: Design | Regressions) -> int:
    """Count a model's regressors and auxiliary columns."""
    assert model.setting is not None
    return model.x.shape[1] + model.setting.auxiliary.shape[1]
