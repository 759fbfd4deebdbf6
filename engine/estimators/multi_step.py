"""What the estimators of several steps share. Each says how to estimate many samples at once."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from quantinfer.engine import solver
from quantinfer.engine.estimators.by_cluster import size_balancing
from quantinfer.engine.estimators.by_cluster.regressions import Regressions
from quantinfer.engine.estimators.protocol import Curves, FitsSubsets, HasInfluence
from quantinfer.engine.estimators.quantile_regression.estimator import problem_of
from quantinfer.engine.estimators.samples import Samples, at_once, resamples, rows_of, stack_subsets
from quantinfer.engine.formula import Design
from quantinfer.engine.solver import Fits

Steps = TypeVar("Steps")


class FullSampleFit(NamedTuple, Generic[Steps]):
    """The fit to all the rows, and what its steps found on the way, as a stack of one sample."""

    design: Design
    quantiles: np.ndarray
    fits: Fits
    steps: Steps


class MultiStepEstimator(HasInfluence[FullSampleFit[Steps]], FitsSubsets[Regressions]):
    @abstractmethod
    def estimate(
        self, samples: Samples, quantiles: np.ndarray, whole: FullSampleFit[Steps] | None
    ) -> tuple[Fits, Steps]:
        """Take every step in each sample. If they are resamples, `whole` is what they came from.

        An estimator that minimises no loss gives the objective as NaN.
        """

    @abstractmethod
    def seconds(self, n_rows: float, n_terms: int, n_groups: int, guided: bool) -> float:
        """Estimate the time of one sample at one quantile, with a `whole` to go by or without."""

    def fit_full_sample(
        self, designs: Sequence[Design], quantiles: Sequence[float]
    ) -> list[FullSampleFit[Steps]]:
        levels, starts = np.array(quantiles), []
        for design in designs:
            fits, steps = self.estimate(resamples(design), levels, None)
            starts.append(FullSampleFit(design, levels, Fits(*(field[0] for field in fits)), steps))
        return starts

    def reweighted(self, full: FullSampleFit[Steps], factors: np.ndarray, share: float) -> Fits:
        design, quantiles = full.design, full.quantiles
        step = at_once(design, share * design.y.size, quantiles.size)
        # Resamples are taken column by column.
        design = replace(design, x=np.asfortranarray(design.x))
        blocks = (resamples(design, factors[k : k + step]) for k in range(0, len(factors), step))
        return joined([self.estimate(block, quantiles, full)[0] for block in blocks])

    def residuals(self, design: Design, fits: Fits) -> np.ndarray:
        return solver.residuals(problem_of(design), fits)

    def seconds_per_fit(self, design: Design) -> float:
        return self.seconds(design.y.size, _width(design), design.n_groups, False)

    def seconds_per_refit(self, design: Design, share: float = 1.0) -> float:
        return self.seconds(share * design.y.size, _width(design), design.n_groups, True)

    def seconds_per_subset(self, model: Regressions, n_quantiles: int) -> float:
        fits = n_quantiles * (1 if model.balancing is None else 1 + size_balancing.FEWEST)
        return fits * self.seconds(float(model.lengths.mean()), _width(model), 0, False)

    def fit_subsets(
        self, requests: Sequence[tuple[Regressions, np.ndarray]], quantiles: np.ndarray
    ) -> list[Curves]:
        return [self._curves(model, chosen, quantiles) for model, chosen in requests]

    def subset_samples(
        self, model: Regressions, rows: Sequence[np.ndarray], wholes: Sequence[np.ndarray]
    ) -> Samples:
        """Stack sets of rows as samples. Each is the subset in `wholes`, or a subsample of it."""
        return stack_subsets(model, rows)

    def _curves(self, model: Regressions, chosen: np.ndarray, quantiles: np.ndarray) -> Curves:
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
    return Fits(*map(np.concatenate, zip(*blocks, strict=True)))


def closed_form(coefficients: np.ndarray, effects: np.ndarray, identified: np.ndarray) -> Fits:
    """Return fits (K, T) that come from no linear program. `identified` is (K, p)."""
    shape = coefficients.shape
    everywhere = np.broadcast_to(identified[:, None], shape)
    return Fits(
        coefficients, effects, np.full(shape[:2], np.nan), np.ones(shape[:2], bool), everywhere
    )


def _width(model: Design | Regressions) -> int:
    assert model.setting is not None
    return model.x.shape[1] + model.setting.auxiliary.shape[1]
