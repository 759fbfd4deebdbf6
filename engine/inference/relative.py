"""Effects relative to the control group's quantile: the field `relative`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.restrictions import PooledSpec
from quantinfer.engine.data.messages import listing
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.formula import Design
from quantinfer.engine.inference.control_group import control_rows
from quantinfer.engine.inference.draw_covariance import spreads
from quantinfer.engine.inference.restrictions import LinearHypothesis
from quantinfer.engine.stats.influence import quantile_scores, row_weights
from quantinfer.engine.stats.measures import summarise_sorted
from quantinfer.engine.stats.quantiles import empirical_distribution

# A quantile's standard error comes from the interval of so many standard errors of its level.
_SPAN = 2.0


class ControlGroup(NamedTuple):
    """The rows at the lower value of the target, `column`, by ascending outcome."""

    column: int
    levels: np.ndarray  # the job's quantiles
    rows: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    n_rows: int  # of the design
    # With the estimator `reweighted`, the intercept is the quantile without treatment.
    is_intercept: bool

    def quantiles(self, shifts: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the outcome's quantiles (..., T), at the levels moved by `shifts` (..., T)."""
        levels = np.clip(self.levels + shifts, 0, 1)
        return empirical_distribution(self.y, self.weights).quantiles(levels)

    def reweighted(self, factors: np.ndarray) -> np.ndarray:
        """Return the quantiles (B, T) under each row of (B, n) factors on the design's weights."""
        return summarise_sorted(self.y, factors[:, self.rows] * self.weights, self.levels.tolist())

    def scores(self, index: int) -> np.ndarray:
        """Return each of the design's rows' part (n,) in the error of one quantile's level."""
        residuals, found = self.y - self.quantiles()[index], np.zeros(self.n_rows)
        psi = quantile_scores(residuals[None], self.weights[None], self.levels[index])[0]
        found[self.rows] = psi * self.weights / self.weights.sum()
        return found

    def std_errors(self, of_levels: np.ndarray) -> np.ndarray:
        """Turn the levels' standard errors (T,) into the quantiles', as Woodruff (1952) does."""
        reach = _SPAN * of_levels
        return np.asarray((self.quantiles(reach) - self.quantiles(-reach)) / (2 * _SPAN))


def control_group(
    spec: PooledSpec, design: Design, hypothesis: LinearHypothesis
) -> ControlGroup | None:
    """Return the control group if the spec is `relative`. Refuse a target that has none."""
    if not spec.relative:
        return None
    column, *others = hypothesis.tested
    marked = None if others else control_rows(design, column)
    if marked is None or not marked.any():
        message = (
            "`relative` divides by the quantile of the control group, so it needs a target with "
            f"two values, and the target is {listing(hypothesis.names)}. For a dose, take the "
            "outcome's logarithm: the coefficient is then a relative effect."
        )
        raise InputError("treatment_not_binary", message, "relative")
    rows = np.flatnonzero(marked)
    rows = rows[np.argsort(design.y[rows], kind="stable")]
    y, weights, levels = design.y[rows], row_weights(design)[0, rows], np.array(spec.quantiles)
    return ControlGroup(column, levels, rows, y, weights, design.y.size, spec.traits.reweights_arms)


def relative_term(term: str) -> str:
    """Name a term's effect over the control group's quantile."""
    return f"{term} / control"


def divisors(levels: np.ndarray, std_errors: np.ndarray) -> np.ndarray:
    """Return the control group's `levels`, with NaN for those that are not clearly positive.

    A ratio whose divisor may be near zero has no finite interval (Gleser and Hwang 1987).
    """
    return np.where(levels > rules.DIVISOR_ERRORS * std_errors, levels, np.nan)


def relative_draws(
    effects: np.ndarray, moves: np.ndarray, levels: np.ndarray, level_moves: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ratios r = β / q of effects (T, k) to levels (T, 1), and their deviations.

    Those are (dβ - r dq) / q, from the deviations (B, T, k) and (B, T, 1) in the same draws.
    """
    levels = divisors(levels, spreads(level_moves, "variance"))
    ratios = effects / levels
    return ratios, (moves - ratios * level_moves) / levels


def warn_of_divisors(names: Sequence[str], ratios: np.ndarray, group: str) -> list[Notice]:
    """Warn of the quantiles or measures, with these `names`, whose ratio is left out."""
    blank = [name for name, ratio in zip(names, ratios, strict=True) if np.isnan(ratio)]
    if not blank:
        return []
    message = (
        f"There is no relative effect for {', '.join(blank)}, where the {group}'s own value is "
        "not clearly above zero. A relative effect suits a positive outcome, not in logarithms."
    )
    return [Notice(code="no_relative_effect", message=message)]
