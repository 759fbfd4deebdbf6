"""Significance stars that never contradict a result's own intervals.

A bootstrap's estimates carry their p-values, and a t or a normal interval gives one. An interval
from ranks, sign changes or permutations says nothing of other levels than its own.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Estimate, Result
from quantinfer.reports import numbers, reading

_USUAL = (0.1, 0.05, 0.01)


class Stars(NamedTuple):
    of: Callable[[Result, Estimate], str]
    note: str


def stars(results: Sequence[Result], asked: Sequence[float] | bool) -> Stars:
    """Return the rule for stars and its legend: by p-value if all results give one, else by
    interval.
    """
    if asked is False:
        return Stars(lambda result, row: "", "")
    levels = sorted(set(_USUAL if asked is True else asked), reverse=True)
    coarse = [k for k, result in enumerate(results, 1) if not _gives_p_values(result)]
    if not coarse:
        legend = ", ".join(f"{'*' * k} p ≤ {level:g}" for k, level in enumerate(levels, 1))
        return Stars(
            lambda result, row: "*" * sum(_rejects(result, row, level) for level in levels),
            f"{legend} (two-sided, pointwise).",
        )
    alphas = list(dict.fromkeys(map(reading.alpha, results)))
    if asked is not True and levels != alphas:
        message = (
            f"Result ({coarse[0]}) has no p-value for each estimate, and its intervals hold at its "
            "own `alpha` alone. Leave the levels out for one star at that level, or run "
            "wild_bootstrap or subsampling."
        )
        raise InputError("invalid_option", message, "stars")
    level = f"{numbers.percent(1 - alphas[0])} " if len(alphas) == 1 else ""
    return Stars(
        lambda result, row: "*" if _excludes_zero(row) else "",
        f"* The {level}interval at that quantile excludes zero.",
    )


def _excludes_zero(row: Estimate) -> bool:
    return (row.ci_lower or 0) > 0 or (row.ci_upper or 0) < 0


def _tail(result: Result, ratio: float) -> float:
    """Return the two-sided p-value of a t ratio."""
    from scipy.special import stdtr

    return 2 * float(stdtr(result.details.get("degrees_of_freedom") or math.inf, -abs(ratio)))


def _rejects(result: Result, row: Estimate, level: float) -> bool:
    # With ties, a bootstrap's interval can be widened past zero though no draw reaches it.
    if level <= reading.alpha(result) and not _excludes_zero(row):
        return False
    return _p_value(result, row) <= level


def _p_value(result: Result, row: Estimate) -> float:
    if row.p_value is not None:
        return row.p_value
    if row.estimate is None or not row.std_error or row.ci_lower is None:
        return 1.0
    return _tail(result, row.estimate / row.std_error)


def _gives_p_values(result: Result) -> bool:
    """Whether the estimates have p-values, or all intervals are those of the t or normal law."""
    if any(row.p_value is not None for row in result.estimates):
        return True
    if reading.is_by_ranks(result):
        return False
    for row in result.estimates:
        ends = [row.ci_lower, row.ci_upper]
        if ends == [None, None] or row.estimate is None:
            continue
        for end in ends:
            if end is None or not row.std_error:
                return False
            tail = _tail(result, (end - row.estimate) / row.std_error)
            if not math.isclose(tail, reading.alpha(result), rel_tol=1e-5):
                return False
    return True
