"""A spec's `target` and `null`, or its `restrictions`, as the arrays R(τ) and r(τ)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.specs.restrictions import Restriction
from quantinfer.engine.formula import Design


class LinearHypothesis(NamedTuple):
    """R(τ) β(τ) = r(τ), with h restrictions on p terms at T quantiles."""

    matrix: np.ndarray  # (T, h, p)
    values: np.ndarray  # (T, h)
    names: list[str]  # each restriction's left side, such as "small - regaide"


def per_quantile(value: float | Sequence[float], n_quantiles: int, field: str) -> np.ndarray:
    """Return one number for each quantile, from one in all or one each."""
    values = np.array(value, dtype=float, ndmin=1)
    if values.size not in (1, n_quantiles):
        message = (
            f"{field} has {values.size} values for {n_quantiles} quantiles. "
            "Give one number, or one for each quantile."
        )
        raise InputError("invalid_spec", message, field)
    return values if values.size == n_quantiles else values.repeat(n_quantiles)


def resolve_restrictions(
    design: Design,
    quantiles: Sequence[float],
    restrictions: Sequence[Restriction] | None,
    target: str | None,
    null: float | Sequence[float],
) -> LinearHypothesis:
    """Return the restrictions if there are any, and otherwise that `target` equals `null`."""
    n_quantiles, n_terms = len(quantiles), len(design.terms)
    if restrictions is None:
        # With an intercept alone, the sample quantiles are all there is to test.
        alone = target is None and design.written_terms == ["Intercept"]
        index = design.target_index("Intercept" if alone else target)
        matrix = np.zeros((n_quantiles, 1, n_terms))
        matrix[:, 0, index] = 1.0
        values = per_quantile(null, n_quantiles, "null")[:, None]
        return LinearHypothesis(matrix, values, [design.terms[index]])

    if target is not None:
        message = "restrictions take the place of target. Give one or the other."
        raise InputError("invalid_spec", message, "target")
    matrix = np.zeros((n_quantiles, len(restrictions), n_terms))
    values = np.empty((n_quantiles, len(restrictions)))
    for row, restriction in enumerate(restrictions):
        field = f"restrictions.{row}"
        for term, weight in restriction.terms.items():
            column = design.term_index(term, f"{field}.terms")
            matrix[:, row, column] += per_quantile(weight, n_quantiles, f"{field}.terms.{term}")
        values[:, row] = per_quantile(restriction.null, n_quantiles, f"{field}.null")
    _check_rank(matrix, quantiles)
    names = [_name(matrix[:, row], design.terms) for row in range(len(restrictions))]
    return LinearHypothesis(matrix, values, names)


def _check_rank(matrix: np.ndarray, quantiles: Sequence[float]) -> None:
    # Equilibrated, so that the units of the terms and of the weights do not decide the rank.
    for axis in (1, 2):
        size = np.abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / np.where(size > 0, size, 1.0)
    deficient = np.flatnonzero(np.linalg.matrix_rank(matrix) < matrix.shape[1])
    if deficient.size:
        message = (
            f"At quantile {quantiles[deficient[0]]:g}, a restriction has only zero weights or "
            "follows from the others. Remove it."
        )
        raise InputError("redundant_restrictions", message, "restrictions")


def _name(weights: np.ndarray, terms: Sequence[str]) -> str:
    pieces = []
    for column in np.flatnonzero(weights.any(axis=0)).tolist():
        weight = weights[0, column]
        if np.any(weights[:, column] != weight):
            pieces.append(f"+ w(τ) {terms[column]}")
        else:
            factor = "" if abs(weight) == 1 else f"{abs(weight):g} "
            pieces.append(f"{'+' if weight > 0 else '-'} {factor}{terms[column]}")
    return " ".join(pieces).removeprefix("+ ")
