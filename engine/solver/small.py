"""Many small problems from their raw rows, by the kernel's crowd (kernel/crowd.h).

It takes only the plain case, in which the optimum is one vertex with no tie. So it needs no scaling
to choose among optima, and leaves any other problem to the ordinary solver.
"""

import ctypes
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.engine.solver import batch, compiled
from quantinfer.engine.solver.problem import Fits, Problem

# The most rows and terms that a tile takes, and the most numbers with which it is the quicker.
_MOST_ROWS, _MOST_TERMS, _MOST_NUMBERS = 2**10, 16, 2**12
# Fewer problems leave most lanes idle.
_FEWEST = 8


class Spans(NamedTuple):
    """Problems whose rows lie one below another: problem k has `lengths[k]` from `starts[k]`."""

    x: np.ndarray  # (n, p)
    y: np.ndarray
    weights: np.ndarray | None
    starts: np.ndarray  # (K,)
    lengths: np.ndarray  # (K,)

    @classmethod
    def of(cls, problems: Sequence[Problem]) -> "Spans":
        """Put problems with the same columns, and no fixed effects, one below another."""
        xs, ys, given, *_ = zip(*problems, strict=True)
        lengths, weights = np.array(list(map(len, ys))), None
        if any(own is not None for own in given):
            pairs = zip(given, lengths, strict=True)
            weights = np.concatenate([np.ones(n) if own is None else own for own, n in pairs])
        starts = lengths.cumsum() - lengths
        return cls(np.concatenate(xs), np.concatenate(ys), weights, starts, lengths)


def suits(count: int, n_rows: int, n_terms: int) -> bool:
    """Whether the kernel's crowd takes `count` problems of up to this size."""
    small = n_terms < n_rows <= _MOST_ROWS and 0 < n_terms <= _MOST_TERMS
    if count < _FEWEST or not small or n_rows * n_terms > _MOST_NUMBERS:
        return False
    build = batch.kernel_in_use()
    # A source tree may hold a kernel that was built before it had a crowd.
    return build is not None and hasattr(compiled.library(build), "quantinfer_fit_small")


def fit(spans: Spans, quantiles: np.ndarray) -> Fits:
    """Fit problems that `suits` accepts. Those that are not plain are verified at no quantile."""
    build = batch.kernel_in_use()
    assert build is not None
    count, n_terms = len(spans.starts), spans.x.shape[1]
    numbers = [
        None if values is None else np.ascontiguousarray(values, float) for values in spans[:3]
    ]
    starts, lengths = (np.ascontiguousarray(values, np.int64) for values in spans[3:])
    n_rows = min(len(values) for values in numbers if values is not None)
    if min(starts.min(), lengths.min()) < 0 or (starts + lengths).max() > n_rows:
        raise IndexError("A problem's rows lie outside the arrays.")
    levels = np.ascontiguousarray(quantiles, float)
    shape = count, levels.size
    found = np.empty((*shape, n_terms)), np.empty(shape), np.empty(count, bool)
    given = _Spans(count, n_terms, levels.size, *map(_address, [*numbers, starts, lengths, levels]))
    call = compiled.library(build).quantinfer_fit_small
    call.restype = ctypes.c_bool
    if not call(ctypes.byref(given), (ctypes.c_void_p * 3)(*map(_address, found))):
        raise MemoryError
    coefficients, objective, plain = found
    verified = plain[:, None].repeat(levels.size, axis=1)
    identified = np.ones(coefficients.shape, bool)
    return Fits(coefficients, np.zeros((*shape, 0)), objective, verified, identified)


class _Spans(ctypes.Structure):
    """The kernel's `Spans`."""

    _fields_ = (
        *((name, ctypes.c_int64) for name in ("count", "terms", "levels")),
        *((name, ctypes.c_void_p) for name in (*Spans._fields, "quantiles")),
    )


def _address(values: np.ndarray | None) -> int | None:
    return None if values is None else values.ctypes.data
