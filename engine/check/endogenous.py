"""An endogenous term that is drawn anew, as weakly instrumented and as endogenous as the user's.

Held fixed, its first-stage residual would be orthogonal to the instruments in every draw, and
that hides what weak instruments do. So the term is an index plus normal noise, recorded on its
observed values by rank. The noise shares a part of the outcome's normal score.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from quantinfer.engine.check import margins
from quantinfer.engine.check.dependence import Dependence, Shock, fit_dependence
from quantinfer.engine.check.layout import NullModel
from quantinfer.engine.check.regression import MeanRegression
from quantinfer.engine.formula.dimensions import is_nested
from quantinfer.engine.stats.groups import group_means

# The values of the index and of the noise over which the term's mean is found.
_INDICES, _NOISES = 64, 256
_ROUNDS, _PROBES = 24, 64
# Beyond this many times the noise, an index decides the term alone.
_DECISIVE = 100.0
_MOST_CORRELATED = 0.99
_ROUNDING = 1e-9
# An effect is allowed unless the instruments deny it at this level. So many are tried.
_EVIDENCE, _TRIED = 0.01, 65
_CLIPPED_AT = (0.02, 0.98)


class EndogenousTerm(NamedTuple):
    """The law from which the endogenous term is drawn: an index plus noise, discretised by rank.

    `cells` code the sets of rows that take one value together, if there are such sets.
    """

    location: np.ndarray  # the index
    correlation: float
    dependence: Dependence
    discretizer: margins.RankDiscretizer
    cells: np.ndarray | None

    def draw(self, scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw the term, with its noise correlated with the outcome's normal `scores`."""
        own = np.sqrt(1 - self.correlation**2) * self.dependence.draw(rng)
        return self.discretizer(
            self.location + self.correlation * _pooled(scores, self.cells) + own
        )


class FirstStage:
    """The least squares fit of the term, in the parts of the controls and of the instruments."""

    def __init__(self, term: np.ndarray, instruments: np.ndarray, layout: NullModel) -> None:
        self.term, self._layout = term, layout
        self._controls = MeanRegression(layout.x, layout.groups)
        self._all = MeanRegression(np.hstack([layout.x, instruments]), layout.groups)
        self._left = self._all.residuals(term)
        self._moved = self._explained(term)
        cells = (codes for codes in layout.sets if codes.max() + 1 < term.size)
        values = np.unique(term, return_inverse=True)[1]
        self._cells = min((c for c in cells if is_nested(c, values)), key=np.max, default=None)

    def effect(self, y: np.ndarray, null: float | None, rng: np.random.Generator) -> float:
        """Return two-stage least squares' effect, moved toward a `null` as far as the data allow.

        With weak instruments the estimate's own residuals hide the endogeneity, and most of all
        in the samples in which a test wrongly rejects (Davidson and MacKinnon 2010).
        """
        fitted = self._exogenous_regression().robust_fit(y)
        y = fitted + np.clip(y - fitted, *np.quantile(y - fitted, _CLIPPED_AT))
        estimate = float(self._moved @ y / (self._moved @ self._moved or np.inf))
        if null is None:
            return estimate
        # Anderson and Rubin's statistic, less what more instruments than one leave at best.
        tried = np.linspace(null, estimate, _TRIED)
        left = self._all.residuals(y)
        scores = margins.normal_scores(left - estimate * self._left)
        chance = self._chance(
            fit_dependence(self._layout, self._all.residuals, scores, 0, rng), rng
        )
        pair = np.stack([left, self._left])
        weights = np.column_stack([np.ones(_TRIED), -tried])
        noise = np.vecdot(weights @ (pair @ pair.T), weights) * chance
        noise /= max(self._all.rank - self._controls.rank, 1)
        excess = (tried - estimate) ** 2 * (self._moved @ self._moved)
        return float(tried[np.argmax(excess <= chdtri(1, _EVIDENCE) * noise)])

    def plain_effect(self, y: np.ndarray) -> float:
        """Return the term's effect on `y` by robust least squares, as if it were exogenous."""
        plain = self._exogenous_regression()
        return float(plain.coefficients(plain.robust_fit(y))[-1])

    def endogenous(
        self, scores: np.ndarray | None, errors: Dependence, rng: np.random.Generator
    ) -> EndogenousTerm | None:
        """Fit the law of the term, as strongly instrumented and as endogenous as in the data.

        `scores` are the structural `errors`' own, or None to make the term exogenous. Return None
        if the instruments leave nothing to draw.
        """
        left, size = self._left, self.term.size
        if self._all.df < 1 or left.std() <= _ROUNDING * self.term.std():
            return None
        spread = float(np.sqrt(left @ left / self._all.df))
        shared = np.zeros(size)
        if scores is not None:
            shared = self._all.residuals(_pooled(scores, self._cells))
            shared /= np.linalg.norm(shared) or 1.0
        # The observed strength holds what chance adds to it, and so will each draw's.
        chance = self._chance(self._dependence(left, 0.0, rng), rng) * (left @ left)
        real = np.sqrt(max(0.0, 1 - chance / (self._moved @ self._moved or np.inf)))
        fitted = self.term - left - self._moved
        parts = np.stack([fitted - fitted.mean(), self._moved])
        if self._cells is not None:
            parts = np.stack([group_means(part, self._cells) for part in parts])
        index, discretizer, slope = _calibrated(self.term, parts, np.array([1.0, real]), spread)
        # Recording hides a part of the noise, and weakens its correlations by as much.
        kept = float(np.clip(slope / spread, _ROUNDING, 1.0))
        correlation = shared @ left / np.linalg.norm(left) / kept
        rest = left - shared * (shared @ left)
        dependence = self._dependence(rest, 1 / kept**2 - 1, rng)
        correlation = float(np.clip(correlation, -_MOST_CORRELATED, _MOST_CORRELATED))
        return self._matched(
            EndogenousTerm(index, correlation, dependence, discretizer, None), errors, rng
        )

    def _matched(
        self, endogenous: EndogenousTerm, errors: Dependence, rng: np.random.Generator
    ) -> EndogenousTerm:
        """Scale the noise's own shocks until drawn residuals are as dependent as the
        observed ones.
        """
        own = endogenous.dependence
        if self._cells is not None or not own.shocks:
            return endogenous._replace(cells=self._cells)
        statistic = own.shocks[int(own.shares.argmax())].sum_of_squares()

        def shared(left: np.ndarray) -> float:
            """Return the statistic of dependence, relative to the residuals' sum of squares."""
            return statistic(left) / (left @ left or 1.0)

        def expected(shares: np.ndarray) -> float:
            """Return the mean of `shared` over a few first stages drawn with these shares."""
            trial = endogenous._replace(dependence=own._replace(shares=shares))
            draws = (trial.draw(errors.draw(rng), rng) for _ in range(_PROBES))
            return float(np.mean([shared(self._all.residuals(each)) for each in draws]))

        without, full = expected(0 * own.shares), expected(own.shares)
        factor = (shared(self._left) - without) / (full - without) if full > without else 1.0
        shares = own.shares * np.clip(factor, 0, 1)
        return endogenous._replace(dependence=own._replace(shares=shares))

    def _exogenous_regression(self) -> MeanRegression:
        """Return an unfitted mean regression on the controls and the term, as if exogenous."""
        return MeanRegression(np.column_stack([self._layout.x, self.term]), self._layout.groups)

    def _explained(self, values: np.ndarray) -> np.ndarray:
        """Return what the instruments explain of some values, beyond the controls."""
        return self._controls.residuals(values) - self._all.residuals(values)

    def _chance(self, dependence: Dependence, rng: np.random.Generator) -> float:
        """Return the sum of squares that the instruments explain of pure noise, over that which
        they leave.
        """
        if not dependence.shocks:
            return (self._all.rank - self._controls.rank) / max(self._all.df, 1)
        draws = (dependence.draw(rng) for _ in range(_PROBES))
        squares = [np.square([self._explained(e), self._all.residuals(e)]).sum(1) for e in draws]
        return float(np.divide(*np.sum(squares, axis=0)))

    def _dependence(self, left: np.ndarray, hidden: float, rng: np.random.Generator) -> Dependence:
        """Fit the shocks that the first stage's residuals share."""
        if self._cells is not None:
            whole = Shock(self._cells, (int(self._cells.max()) + 1, 1))
            return Dependence(left.size, [whole], np.ones(1))
        scores = left / (left.std() or 1.0)
        return fit_dependence(self._layout, self._all.residuals, scores, hidden, rng)


def _pooled(scores: np.ndarray, cells: np.ndarray | None) -> np.ndarray:
    """Replace scores by their cell's mean, scaled to unit variance. With no cells, return them."""
    if cells is None:
        return scores
    means = group_means(scores, cells)
    return np.asarray(means / (np.sqrt(np.mean(means**2)) or 1.0))


def _calibrated(
    term: np.ndarray, parts: np.ndarray, wanted: np.ndarray, spread: float
) -> tuple[np.ndarray, margins.RankDiscretizer, float]:
    """Return the index at which the drawn term's mean has the `wanted` slopes on its `parts`.

    Return too the discretiser, and the term's mean slope on its noise.
    """
    sizes = parts.std(axis=1)
    live = (sizes > _ROUNDING * spread) & (wanted > 0)
    parts, wanted, sizes = parts[live], wanted[live], sizes[live]
    noises, weights = margins.normal_grid(_NOISES), wanted / spread
    for _ in range(_ROUNDS):
        weights = np.minimum(weights, _DECISIVE / sizes)
        index = weights @ parts
        knots = np.quantile(index, (np.arange(_INDICES) + 0.5) / _INDICES)
        discretizer = margins.fit_discretizer(term, (knots[:, None] + noises).ravel())
        knots = np.r_[index.min(), knots, index.max()]
        drawn = discretizer(knots[:, None] + noises)
        means = np.interp(index, knots, drawn.mean(axis=1))
        slopes = parts @ (means - means.mean()) / (term.size * sizes**2)
        weights = weights * wanted / np.clip(slopes, wanted / 2, 2 * wanted)
    return index, discretizer, float(np.mean(drawn[1:-1] * noises))
