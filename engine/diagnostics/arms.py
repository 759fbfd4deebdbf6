"""Checks that a sample reaches far enough into its tails for the quantiles asked for."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.messages import count, quote
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.formula import Design


def rows_per_tail_row(quantiles: Iterable[float]) -> float:
    """Return how many rows it takes to expect one beyond the outermost quantile."""
    return round(1 / min(min(quantile, 1 - quantile) for quantile in quantiles), 6)


def check_tails(
    what: str, n_rows: float, quantiles: Iterable[float], needed: float = rules.TAIL_ROWS_IN_ARM
) -> list[Notice]:
    """Warn if `what`, an arm or the whole sample, has fewer rows than are `needed` beyond the
    outermost quantile.
    """
    if n_rows >= needed * rows_per_tail_row(quantiles):
        return []
    message = (
        f"{what} has only {count(round(n_rows), 'row')}, too few to estimate the outer "
        "quantiles, so tests can reject far too often. Use quantiles nearer the median."
    )
    return [Notice(code="small_sample", message=message)]


def dummies(design: Design, tested: Iterable[int]) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each tested term that has two values, and the rows at its higher one."""
    for index in tested:
        column = design.x[:, index]
        # Three rows are enough to rule most other columns out.
        if len(set(column[:3].tolist())) == 3:
            continue
        high = column == column.max()
        if np.all(high ^ (column == column.min())):
            yield design.terms[index], high


def check_arms(design: Design, tested: Iterable[int], quantiles: Iterable[float]) -> list[Notice]:
    """Warn if the sample, or an arm of a tested dummy, has too few rows beyond the outermost
    quantile.

    Nothing lies beyond an arm's extremes, so a quantile near them seems to vary little.
    """
    arms = {"The sample": np.ones(design.y.size, bool)}
    for term, high in dummies(design, tested):
        name = f"One of the two values of {quote(term)}"
        arms[name] = min((high, ~high), key=lambda arm: _effective(design, arm))
    what, arm = min(arms.items(), key=lambda item: _effective(design, item[1]))
    if design.weights is not None:
        what += ", allowing for the weights,"
    needed = rules.TAIL_ROWS_IN_ARM
    if design.setting is not None and design.setting.options.traits.compares_shares:
        needed = rules.TAIL_ROWS_FOR_SHARE
    return check_tails(what, _effective(design, arm), quantiles, needed)


def _effective(design: Design, arm: np.ndarray) -> float:
    """Return Kish's effective number of rows in an arm, (Σw)² / Σw²."""
    if design.weights is None:
        return float(np.count_nonzero(arm))
    weights = design.weights[arm]
    return float(weights.sum() ** 2 / (weights @ weights))


def require_two_arms(design: Design, target: int, method: str, instead: str) -> np.ndarray:
    """Refuse a target that is not two-valued, or a model with no constant. Return the treated rows.

    The treated are those at the target's higher value. The message names the `method` and what to
    use `instead`.
    """
    term = design.terms[target]
    if (treated := dict(dummies(design, [target])).get(term)) is None:
        message = (
            f"{method} compares two arms, but {quote(term)} does not have two values. "
            f"Name the treatment as `target`, or use {instead}."
        )
        raise InputError("treatment_not_binary", message, "target")
    if design.groups is None and design.terms[0] != "Intercept":
        message = f"{method} needs an intercept or fixed effects. Keep the intercept."
        raise InputError("intercept_needed", message, "formula")
    return treated


def tail_share(quantiles: Sequence[float]) -> float:
    """Return the share of rows beyond the outermost quantile, min(τ, 1 - τ); a half with none."""
    return min(min(quantiles), 1 - max(quantiles)) if quantiles else 0.5


def check_weights(design: Design) -> list[Notice]:
    """Warn if sampling weights look like counts of identical rows.

    They do if they are whole numbers from 1, no row recurs, and outcomes do.
    """
    weights = design.weights
    if weights is None or design.clusters or weights.min() != 1 or (weights % 1).any():
        return []
    rows = np.column_stack([design.y, design.x, *design.effects])
    if weights.max() == 1 or len(np.unique(rows, axis=0)) < len(rows):
        return []
    if np.unique(design.y).size == design.y.size:
        return []
    message = (
        "The weights were taken as sampling weights, but look like counts of identical rows. If "
        'they are, set weight_type to "frequency": the standard errors are otherwise too large.'
    )
    return [Notice(code="weights_look_like_counts", message=message)]
