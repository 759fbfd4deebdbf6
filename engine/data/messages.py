"""Quoting a user's names and values in messages, at a bounded length."""

import difflib
from collections.abc import Iterable, Sequence

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Notice

_LONGEST_QUOTE = 60
_MOST_LISTED = 8


def quote(text: str) -> str:
    """Quote a user's text, cut short if it is long."""
    return repr(text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "...")


def listing(names: Sequence[str], most: int = _MOST_LISTED) -> str:
    """Quote the first few names, and count the rest: "'a', 'b' and 3 more"."""
    shown = ", ".join(quote(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def count(number: int, noun: str) -> str:
    """Write a number with its noun: "1 row", "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def row_name(position: int) -> str:
    """Name a row of the table, counting from 1."""
    return f"data row {position + 1}"


def suggestion(name: str, candidates: Iterable[str], plural: str) -> str:
    """Return a sentence that offers the candidate closest to a mistyped name, or lists them all."""
    names = list(candidates)
    folded = {known.casefold()[:_LONGEST_QUOTE]: known for known in reversed(names)}
    close = difflib.get_close_matches(name.casefold()[:_LONGEST_QUOTE], folded, n=1)
    if close:
        return f"Did you mean {quote(folded[close[0]])}?"
    return f"The {plural} are {listing(names, 20)}." if names else f"There are no {plural}."


def warn_at(
    code: str, text: str, quantiles: Sequence[float], where: np.ndarray | np.bool_
) -> list[Notice]:
    """Return a warning that names the quantiles `where` it holds, if there are any."""
    if not np.count_nonzero(where):
        return []
    return [Notice(code=code, message=_at_quantiles(text, quantiles, where))]


def refuse_at(
    code: str,
    text: str,
    quantiles: Sequence[float],
    where: np.ndarray | np.bool_,
    field: str | None = None,
) -> None:
    """Raise an `InputError` that names the quantiles `where` it holds, if there are any."""
    if np.count_nonzero(where):
        raise InputError(code, _at_quantiles(text, quantiles, where), field)


def _at_quantiles(text: str, quantiles: Sequence[float], where: np.ndarray | np.bool_) -> str:
    """Begin a message with the marked quantiles: "At quantiles 0.1, 0.9, ..."."""
    marked = [f"{tau:g}" for tau, hit in zip(quantiles, np.ravel(where), strict=True) if hit]
    return f"At {'quantile' if len(marked) == 1 else 'quantiles'} {', '.join(marked)}, {text}"
