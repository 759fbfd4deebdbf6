"""What the estimators of several steps share. Each says how to estimate many samples at once."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from quantinfer.engine import solver
from quantinfer.engine.estimators import matching
from quantinfer.engine.estimators.protocol import Curves, FitsSubsets, Scores
from quantinfer.engine.estimators.quantile_regression import problem_of
from quantinfer.engine.estimators.regressions import Regressions
from quantinfer.engine.estimators.samples import Samples, at_once, pieces, resamples, rows_of
from quantinfer.engine.formula import Design
from quantinfer.engine.solver import Fits

Steps = TypeVar("Steps")


class Whole(NamedTuple, Generic[Steps]):
    """The fit to all the rows, and what its steps found on the way, as a stack of one sample."""

    design: Design
    quantiles: np.ndarray
    fits: Fits
    steps: Steps


class Stepwise(Scores[Whole[Steps]], FitsSubsets[Regressions]):
    @abstractmethod
    def estimate(
        self, samples: Samples, quantiles: np.ndarray, whole: Whole[Steps] | None
    ) -> tuple[Fits, Steps]:
        """Take every step in each sample. If they are resamples, `whole` is what they came from.

        An estimator that minimises no loss gives the objective as NaN.
        """

    @abstractmethod
    def seconds(self, n_rows: float, n_terms: int, n_groups: int, guided: bool) -> float:
        """Estimate the time of one sample at one quantile, with a `whole` to go by or without."""

    def start(self, designs: Sequence[Design], quantiles: Sequence[float]) -> list[Whole[Steps]]:
        levels, starts = np.array(quantiles), []
        for design in designs:
            fits, steps = self.estimate(resamples(design), levels, None)
            starts.append(Whole(design, levels, Fits(*(field[0] for field in fits)), steps))
        return starts

    def reweighted(self, start: Whole[Steps], factors: np.ndarray, share: float) -> Fits:
        design, quantiles = start.design, start.quantiles
        step = at_once(design, share * design.y.size, quantiles.size)
        # Resamples are taken column by column.
        design = replace(design, x=np.asfortranarray(design.x))
        blocks = (resamples(design, factors[k : k + step]) for k in range(0, len(factors), step))
        return joined([self.estimate(block, quantiles, start)[0] for block in blocks])

    def residuals(self, design: Design, fits: Fits) -> np.ndarray:
        return solver.residuals(problem_of(design), fits)

    def seconds_per_fit(self, design: Design) -> float:
        return self.seconds(design.y.size, _width(design), design.n_groups, False)

    def seconds_per_refit(self, design: Design, share: float = 1.0) -> float:
        return self.seconds(share * design.y.size, _width(design), design.n_groups, True)

    def seconds_per_piece(self, model: Regressions, n_quantiles: int) -> float:
        fits = n_quantiles * (1 if model.matching is None else 1 + matching.FEWEST)
        return fits * self.seconds(float(model.lengths.mean()), _width(model), 0, False)

    def fit_pieces(
        self, requests: Sequence[tuple[Regressions, np.ndarray]], quantiles: np.ndarray
    ) -> list[Curves]:
        return [self._curves(model, chosen, quantiles) for model, chosen in requests]

    def piece_samples(
        self, model: Regressions, rows: Sequence[np.ndarray], wholes: Sequence[np.ndarray]
    ) -> Samples:
        """Stack sets of rows, each of which is a piece or a subsample of the piece in `wholes`."""
        return pieces(model, rows)

    def _curves(self, model: Regressions, chosen: np.ndarray, quantiles: np.ndarray) -> Curves:
        each = zip(chosen.tolist(), rows_of(model, chosen), strict=True)
        sets = [[whole, *matching.subsamples(model, piece)] for piece, whole in each]
        rows, wholes = zip(*((part, own[0]) for own in sets for part in own), strict=True)
        step = at_once(model, max(map(len, rows)), quantiles.size)
        spans = (slice(k, k + step) for k in range(0, len(rows), step))
        blocks = (self.piece_samples(model, rows[span], wholes[span]) for span in spans)
        fits = joined(
            [self.estimate(b, quantiles, None)[0]._replace(effects=b.y[:, :0]) for b in blocks]
        )
        at = ..., model.target
        owners = [(model, piece) for piece in chosen.tolist()]
        found = Curves(fits.coefficients[at], fits.verified, fits.identified[at])
        return matching.by_piece(owners, np.array(list(map(len, sets))), found)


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
    return model.x.shape[1] + model.setting.aids.shape[1]
