"""Effects relative to the control group's quantile: the field `relative`."""

from collections.abc import Sequence

import numpy as np

from quantinfer.api_schemas.results import Notice
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.inference.draw_covariance import spreads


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
