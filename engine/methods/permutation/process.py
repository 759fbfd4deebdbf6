"""The quantile process of the treatment's effect, for any assignment of the treatment."""

from typing import NamedTuple

import numpy as np

from quantinfer.engine.methods.permutation.inputs import Subgroup
from quantinfer.engine.methods.permutation.strata import treatment_precision
from quantinfer.engine.solver import Fits, Problem, fit, fit_many, fit_stacked
from quantinfer.engine.stats.densities import LocalSlopeDensity, local_slope_density
from quantinfer.engine.stats.quantiles import SortedSample, sort_sample

# Outcomes that span less than this share of their size are one value, but for rounding.
_TIED = 1e-9


class Process(NamedTuple):
    """The parts of Chung and Olivares' equation (4) for B assignments, at T quantiles."""

    effects: np.ndarray  # (B, T)
    density: np.ndarray  # (B, T)
    precision: np.ndarray  # (B,), 0 where the treatment is collinear with the covariates
    verified: np.ndarray  # (B,), bool

    def standardised(self, centre: np.ndarray | float) -> np.ndarray:
        """Return precision × density × (effect - centre), which under the null is a Brownian
        bridge.
        """
        return self.precision[:, None] * self.density * (self.effects - centre)


class Experiment(NamedTuple):
    """A sample whose outcome is net of the effect, and so would be the same under any assignment.

    The density is estimated anew for each assignment, from the two arms' quantile functions
    averaged. A density of the pooled outcomes would be that of a mixture under the alternative,
    which costs much power when outcomes are skewed.
    """

    problem: Problem
    target: int
    quantiles: np.ndarray
    sample: Subgroup
    errors: SortedSample
    estimator: LocalSlopeDensity
    spread: float

    def process(self, treated: np.ndarray, effects: np.ndarray | None = None) -> Process:
        """Return the quantile effects, densities and precision under each of (B, n) assignments.

        `effects` spares the fits where they are known.
        """
        n_rows, n_quantiles = treated.shape[1], self.quantiles.size
        levels = np.concatenate([self.quantiles, self.estimator.knots])
        in_control, in_treated = self.errors.arm_quantiles(treated, levels)
        share = np.count_nonzero(treated, axis=1)[:, None] / n_rows
        average = share * in_treated + (1 - share) * in_control
        density = self.estimator(average[:, n_quantiles:], self.spread)
        plain = is_two_sample(self.problem)
        if plain and self.problem.weights is None:
            precision = np.sqrt(n_rows * share * (1 - share))[:, 0]
        else:
            precision = self._precision(treated)
        verified = np.ones(len(treated), dtype=bool)
        if effects is None and plain:
            effects = (in_treated - in_control)[:, :n_quantiles]
        elif effects is None:
            fits = self._fit(treated)
            effects, verified[:] = fits.coefficients[..., self.target], fits.verified.all(axis=1)
        return Process(effects, density, precision, verified)

    def _precision(self, treated: np.ndarray) -> np.ndarray:
        """Return the precision of the treatment's coefficient under each assignment; 0 if it is
        collinear.
        """
        controls = self.sample.controls
        if self.sample.balance is None:
            return treatment_precision(controls, treated)
        # The controls carry the actual assignment's weights, whose precision serves for all.
        actual = treatment_precision(controls, self.sample.assignments.observed[None])
        return actual * (treatment_precision(controls, treated) > 0)

    def _fit(self, treated: np.ndarray) -> Fits:
        """Refit the model with the treatment's column replaced by each of (B, n) assignments."""
        x = np.repeat(self.problem.x[None], len(treated), axis=0)
        x[:, :, self.target] = treated
        problem, balance = self.problem, self.sample.balance
        weights = None
        if balance is not None:
            weights = np.where(treated, balance[1, None], balance[0, None])
        elif problem.weights is not None:
            weights = np.broadcast_to(problem.weights, treated.shape)
        if problem.groups is None:
            y = np.broadcast_to(problem.y, treated.shape)
            return fit_stacked(x, y, weights, self.quantiles)
        problems = [problem._replace(x=one) for one in x]
        if weights is not None:
            problems = [one._replace(weights=w) for one, w in zip(problems, weights, strict=True)]
        return fit_many(problems, self.quantiles)


def build_experiment(
    problem: Problem, target: int, quantiles: np.ndarray, sample: Subgroup, size: float
) -> Experiment:
    """Sort a sample's residuals, and set up the density estimate that every permutation uses.

    `problem.y` is net of the effect, and `quantiles` ascend. `size` is that of a typical outcome
    before the effect was subtracted, which sets its rounding.
    """
    errors = problem.y if is_two_sample(problem) else sample.controls.residuals(problem.y[None])[0]
    ordered = sort_sample(errors, problem.weights if sample.balance is None else sample.balance)
    estimator = local_slope_density(quantiles, errors.size)
    low, high = ordered.values[(estimator.knots[[0, -1]] * (errors.size - 1)).astype(int)]
    spread = float(high - low)
    # Only with nearly all outcomes tied do the extremes set the scale: an outlier must have no say.
    if spread <= _TIED * max(size, abs(low), abs(high)):
        spread = max(spread, 1e-6 * float(ordered.values[-1] - ordered.values[0]))
    return Experiment(problem, target, quantiles, sample, ordered, estimator, spread)


def is_two_sample(problem: Problem) -> bool:
    """Whether the model is a constant and the treatment, whose fits are order statistics."""
    return problem.groups is None and problem.x.shape[1] == 2


def fit_observed(problem: Problem, treated: np.ndarray, quantiles: np.ndarray) -> Fits:
    """Fit the actual assignment: from order statistics for two plain samples, or else with the
    solver.
    """
    if not is_two_sample(problem):
        return fit(problem, quantiles)
    arms = sort_sample(problem.y, problem.weights).arm_quantiles(treated[None], quantiles)
    low, high = problem.x[:, 1].min(), problem.x[:, 1].max()
    slope = (arms[1] - arms[0])[0] / (high - low)
    coefficients = np.column_stack([arms[0][0] - low * slope, slope])
    weights = np.ones(treated.size) if problem.weights is None else problem.weights
    objective = np.empty(quantiles.size)
    for at, quantile in enumerate(quantiles):
        errors = problem.y - np.where(treated, arms[1][0, at], arms[0][0, at])
        objective[at] = weights @ (errors * (quantile - (errors < 0)))
    everywhere = np.ones(coefficients.shape, dtype=bool)
    return Fits(coefficients, coefficients[:, :0], objective, everywhere[:, 0], everywhere)
