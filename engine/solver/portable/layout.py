"""Lays problems out for the main path. This is the host's part, and is done once for a design."""

import weakref
from typing import Any

import jax
import numpy as np

from quantinfer.engine.solver import sizes
from quantinfer.engine.solver.portable.main_path import Screen
from quantinfer.engine.solver.program import Program

# The designs that are on a device, by the identity of their `x`. Each goes when that array does.
_resident: dict[tuple[int, Any], "Layout"] = {}


class Layout:
    """The designs of a batch as the device holds them. Each part is copied there at first use."""

    def __init__(self, device: Any, programs: Program) -> None:
        self._device, self._y, self._weights = device, programs.y, programs.weights
        self._parts: dict[Any, Any] = {}
        self.run_length = _run_length(programs)

    @staticmethod
    def of(device: Any, programs: Program) -> "Layout":
        """Return the layout that an earlier batch on the same design left, or a new one."""
        key = id(programs.x), device
        known = _resident.get(key)
        if known is None:
            weakref.finalize(programs.x, _resident.pop, key, None)
        if known is None or known._y is not programs.y or known._weights is not programs.weights:
            known = _resident[key] = Layout(device, programs)
        return known

    def designs(self, programs: Program, first: int, count: int) -> tuple[list[Any], Any]:
        """Return the first five fields of `count` problems, and their rows listed by group."""
        key = "designs", first, count
        if key not in self._parts:
            fields = [sizes.block(field, (first,), (count,)).copy() for field in programs[:5]]
            by_group = None
            if self.run_length:
                codes = _group_codes(fields[1], fields[3], programs)
                by_group = _listed_by_group(codes, programs.n_groups, self.run_length)
            self._parts[key] = jax.device_put((fields, by_group), self._device)
        return self._parts[key]

    def screens(self, programs: Program, n_near: int, first: int, count: int) -> Screen:
        """Return the screens of the one problem at `count` of its quantiles."""
        levels = np.arange(first, first + count).clip(max=programs.start.shape[1] - 1)
        starts, quantiles = programs.start[0, levels], programs.quantile[0, 0, levels]
        key = "screens", n_near, starts.tobytes(), quantiles.tobytes()
        if key not in self._parts:
            each = (
                _screen(programs, n_near, *pair) for pair in zip(starts, quantiles, strict=True)
            )
            stacked = Screen(*map(np.stack, zip(*each, strict=True)))
            self._parts[key] = jax.device_put(stacked, self._device)
        return self._parts[key]


def _screen(programs: Program, n_near: int, start: np.ndarray, quantile: float) -> Screen:
    """Keep the rows of least |residual| / |x|, which is how far the fit must move to reach them."""
    x, weights = programs.x[0], programs.weights[0]
    residuals = programs.y[0] - start @ x
    lengths = np.sqrt(np.einsum("ji,ji->i", x, x)) + 1e-30
    distances = np.where(weights > 0, np.abs(residuals) / lengths, np.inf)
    order = np.argpartition(distances, n_near)
    near = np.sort(order[:n_near]).astype(np.int32)
    scores = weights * (quantile - (residuals < 0))
    scores[near] = 0
    return Screen(near, distances[order[n_near]] * (1 - 1e-9), scores @ residuals, -(x @ scores))


def _group_codes(places: np.ndarray, weights: np.ndarray, programs: Program) -> np.ndarray:
    """Return (K, n) codes that differ between problems, with one more for rows of no weight."""
    n_groups = programs.n_groups
    groups = np.where(weights > 0, places[:, -1] - programs.tie_break.shape[1], n_groups)
    return groups + (n_groups + 1) * np.arange(len(groups))[:, None]


def _run_length(programs: Program) -> int:
    """Return a length that holds the largest group, or 0 without groups."""
    if not programs.n_groups:
        return 0
    codes, width = _group_codes(programs.places, programs.weights, programs), programs.n_groups + 1
    counts = np.bincount(codes.ravel(), minlength=len(codes) * width).reshape(-1, width)
    return sizes.padded_run(int(counts[:, :-1].max()))


def _listed_by_group(codes: np.ndarray, n_groups: int, length: int) -> np.ndarray:
    """Return (K, G * length) rows: a run for each group, filled up with -1."""
    count, n = codes.shape
    order = np.argsort(codes.ravel(), kind="stable")
    ordered = codes.ravel()[order]
    ranks = np.arange(len(order)) - np.searchsorted(ordered, ordered)
    problems, groups = np.divmod(ordered, n_groups + 1)
    live = groups < n_groups
    listed = np.full((count, n_groups, length), -1, np.int32)
    listed[problems[live], groups[live], ranks[live]] = order[live] % n
    return listed.reshape(count, -1)
