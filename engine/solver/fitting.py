"""Fits from a cold start: one problem or many, at many quantiles."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby, islice
from operator import itemgetter
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from quantinfer.engine.pieces import in_pieces
from quantinfer.engine.solver import batch, dummies, sizes, small
from quantinfer.engine.solver.cost import seconds_per_fit
from quantinfer.engine.solver.merging import merged
from quantinfer.engine.solver.problem import Fits, Problem
from quantinfer.engine.solver.program import Optimum
from quantinfer.engine.solver.scaling import Scaled, scale, stretches
from quantinfer.engine.solver.small import Spans

# Problems share a padded size unless one is this many times as long as another, or this many
# are of a shorter size.
_SIZE_RATIO = 4
_CROWD = 256
# This many rows are enough to choose a start.
_START_ROWS = 2**15
# Longer problems gain nothing from sharing a call with others.
_SHORT_ROWS = 2**12
# With no more numbers than this, a call takes longer than its fits. So many of them share one.
_SMALL, _BATCH = 2**13, 64

Item = TypeVar("Item")


class Solved(NamedTuple):
    """One problem and its optima at each quantile."""

    scaled: Scaled
    optima: Optimum
    merged_into: np.ndarray | None = None  # the scaled row of each row, if some were merged


def fit(problem: Problem, quantiles: ArrayLike) -> Fits:
    """Fit one problem at each quantile."""
    scaled, optima, _ = solve_one(problem, quantiles)
    return unscale_one(problem, scaled, optima)


def fit_each(wanted: Iterable[tuple[Problem, np.ndarray]]) -> Iterator[tuple[Problem, Fits]]:
    """Yield each problem with its `fit` at quantiles of its own. Small problems share calls."""
    for some in batches(wanted, itemgetter(0)):
        problems, levels = zip(*some, strict=True)
        if len(some) == 1:
            yield problems[0], fit(*some[0])
            continue
        scaled = scale_problems(problems, sizes.padded_rows(max(len(each.y) for each in problems)))
        slots = np.arange(max(map(len, levels)))
        filled = np.array([own.take(slots, mode="clip") for own in levels])
        fits = unscale(scaled, solve_cold(scaled, filled), 0)
        for k, (problem, own) in enumerate(some):
            yield problem, Fits(*(field[k, : len(own)] for field in fits))


def batches(items: Iterable[Item], problem_of: Callable[[Item], Problem]) -> Iterator[list[Item]]:
    """Yield the items in order, together where their problems are small and alike."""

    def width(item: Item) -> int:
        """Return an item's number of terms if it can join a batch, and else 0."""
        x, _, _, groups, _ = problem_of(item)
        is_small = groups is None and x.size <= _SMALL and x.shape[1] < dummies.FEWEST
        return x.shape[1] if is_small else 0

    for shared, run in groupby(items, width):
        while some := list(islice(run, _BATCH if shared else 1)):
            yield some


def fit_many(problems: Sequence[Problem], quantiles: ArrayLike) -> Fits:
    """Fit problems with the same columns and any numbers of rows. Effects are not returned."""
    lengths = np.array([len(problem.y) for problem in problems])
    dense = all(problem.groups is None for problem in problems)
    if dense and small.suits(lengths.size, int(lengths.max()), problems[0].x.shape[1]):
        return fit_spans(Spans.of(problems), quantiles)
    order = np.argsort(-lengths, kind="stable")
    distinct, inverse = np.unique(lengths, return_inverse=True)
    buckets = np.array([sizes.padded_rows(int(length)) for length in distinct])[inverse]
    blocks, first = [], 0
    while first < len(order):
        rows = int(buckets[order[first]])
        last = first + sizes.problems_per_call(rows, problems[0].x.shape[1])
        if rows > _SIZE_RATIO * sizes.padded_rows(0):
            last = min(last, max(first + 1, int((_SIZE_RATIO * lengths >= rows).sum())))
        # A few long problems do not make a crowd of shorter ones as long.
        longest = int((buckets >= rows).sum())
        if last - longest >= _CROWD and len(order) - longest >= _CROWD:
            last = longest
        scaled = scale_problems([problems[k] for k in order[first:last]], rows)
        blocks.append(unscale(scaled, solve_cold(scaled, quantiles), 0))
        first = last
    back = np.argsort(order)
    return Fits(*(np.concatenate(field)[back] for field in zip(*blocks, strict=True)))


def fit_stacked(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray | None, quantiles: ArrayLike
) -> Fits:
    """Fit K problems of one size: `x` is (K, n, p), and `y` and `weights` are (K, n)."""
    count, n, p = x.shape
    if not small.suits(count, n, p):
        return _fit_scaled(x, y, weights, quantiles)
    # Blocks bound the copies of arrays that are only broadcast.
    step, blocks = sizes.problems_per_call(n, p), []
    for first in range(0, count, step):
        part = slice(first, first + step)
        own = None if weights is None else weights[part].ravel()
        starts = n * np.arange(len(x[part]))
        rows = x[part].reshape(-1, p), y[part].ravel(), own
        blocks.append(fit_spans(Spans(*rows, starts, np.full(starts.size, n)), quantiles))
    return Fits(*(np.concatenate(field) for field in zip(*blocks, strict=True)))


def fit_spans(spans: Spans, quantiles: ArrayLike) -> Fits:
    """Fit short problems whose rows lie one below another, with no loop over them."""
    levels, lengths = np.asarray(quantiles, float), spans.lengths
    shape, p = (lengths.size, levels.size), spans.x.shape[1]
    if small.suits(lengths.size, int(lengths.max()), p):
        fits = small.fit(spans, levels)
    else:
        numbers = np.empty((*shape, p)), np.empty((*shape, 0)), np.empty(shape)
        fits = Fits(*numbers, np.zeros(shape, bool), np.empty((*shape, p), bool))
    left = np.flatnonzero(~fits.verified.all(axis=1))
    padded = np.array([sizes.padded_rows(length) for length in lengths[left].tolist()])
    for size in set(padded.tolist()):
        alike = left[padded == size]
        steps, own = np.arange(lengths[alike].max()), lengths[alike, None]
        # Rows beyond a problem's end repeat its last, and have no weight.
        rows = spans.starts[alike, None] + np.minimum(steps, own - 1)
        weights = (steps < own) * (1.0 if spans.weights is None else spans.weights.take(rows))
        found = _fit_scaled(spans.x.take(rows, axis=0), spans.y.take(rows), weights, levels)
        for field, values in zip(fits, found, strict=True):
            field[alike] = values
    return fits


def _fit_scaled(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray | None, quantiles: ArrayLike
) -> Fits:
    """Do as `fit_stacked` by the ordinary solver, which takes ties and singular designs too."""
    count, n, p = x.shape
    rows = sizes.padded_rows(n)
    step = sizes.problems_per_call(rows, p)
    blocks = []
    for first in range(0, count, step):
        part = slice(first, first + step)
        columns, outcomes, masses = _room(len(x[part]), p, rows)
        columns[..., :n], outcomes[:, :n] = x[part].transpose(0, 2, 1), y[part]
        masses[:, :n] = 1.0 if weights is None else weights[part]
        scaled = scale(columns, outcomes, masses, np.zeros((len(columns), 0), np.int32), 0)
        blocks.append(unscale(scaled, solve_cold(scaled, quantiles), 0))
    return Fits(*(np.concatenate(field) for field in zip(*blocks, strict=True)))


def solve_one(problem: Problem, quantiles: ArrayLike) -> Solved:
    """Merge, scale and solve one problem at each quantile."""
    shorter, merged_into = merged(problem)
    scaled = scale_problems([shorter])
    levels = np.asarray(quantiles, float)
    n_rows, n_terms = len(shorter.y), shorter.n_terms
    seconds = levels.size * seconds_per_fit(n_rows, n_terms, count_groups(shorter), warm=False)
    pieces = in_pieces(lambda span: solve_cold(scaled, levels[span]), levels.size, seconds)
    optima = Optimum(*(np.concatenate(field, axis=2) for field in zip(*pieces, strict=True)))
    return Solved(scaled, optima, merged_into)


def solve_each(problems: Sequence[Problem], quantiles: ArrayLike) -> list[Solved]:
    """Do as `solve_one` for each problem, but in one batch if they are short and alike."""
    lengths = [len(problem.y) for problem in problems]
    if (
        len(problems) == 1
        or max(lengths) > min(_SHORT_ROWS, _SIZE_RATIO * sizes.padded_rows(min(lengths)))
        or len({problem.x.shape[1] for problem in problems}) > 1
        or any(problem.groups is not None for problem in problems)
    ):
        return [solve_one(problem, quantiles) for problem in problems]
    scaled = scale_problems(problems, sizes.padded_rows(max(lengths)))
    optima = solve_cold(scaled, quantiles)
    each = (Optimum(*(field[k : k + 1] for field in optima)) for k in range(len(problems)))
    return [Solved(scaled.one(k), own) for k, own in enumerate(each)]


def scale_problems(problems: Sequence[Problem], rows: int | None = None) -> Scaled:
    """Pad problems to one size and scale them. A problem on its own keeps its dummies sparse."""
    if len(problems) == 1 and (found := dummies.of_problem(problems[0])):
        dense = problems[0]._replace(x=problems[0].x[:, found.dense])
        return dummies.joined(_scale_dense([dense], rows), found)
    return _scale_dense(problems, rows)


def _scale_dense(problems: Sequence[Problem], rows: int | None) -> Scaled:
    """Pad problems to one size, stack them, and scale them for the solver."""
    rows = rows or sizes.padded_rows(len(problems[0].y))
    n_groups = sizes.padded_groups(max(map(count_groups, problems)))
    x, y, weights = _room(len(problems), problems[0].x.shape[1], rows)
    groups = np.zeros((len(problems), rows if n_groups else 0), np.int32)
    for k, problem in enumerate(problems):
        n = len(problem.y)
        y[k, :n] = problem.y
        for padded, given in zip(stretches(x[k, :, :n]), stretches(problem.x.T), strict=True):
            padded[:] = given
        weights[k, :n] = 1.0 if problem.weights is None else problem.weights
        if problem.groups is not None:
            groups[k, :n] = problem.groups
    return scale(x, y, weights, groups, n_groups)


def count_groups(problem: Problem) -> int:
    """Count a problem's absorbed fixed effects."""
    return 0 if problem.groups is None else int(problem.groups.max()) + 1


def solve_cold(scaled: Scaled, quantiles: ArrayLike) -> Optimum:
    """Solve every problem at (T,) quantiles or at its own (K, T), starting from least squares."""
    levels = np.asarray(quantiles, float)
    return batch.solve(scaled.programs(levels, cold_starts(scaled, levels)), False)


def cold_starts(scaled: Scaled, levels: np.ndarray) -> np.ndarray:
    """Return (K, T, m + G) points: least squares, moved to each quantile of its residuals."""
    starts = _residual_quantiles(scaled, levels)[..., None] * scaled.constant[:, None]
    starts[..., : scaled.x.shape[1]] += scaled.slopes[:, None]
    return starts


def unscale(scaled: Scaled, optima: Optimum, n_groups: int) -> Fits:
    """Return fits in the original units, with axes for the problems and for all else together."""
    count = len(scaled.x)
    points = optima.point.reshape(count, -1, scaled.constant.shape[1])
    unit = scaled.spread * scaled.weight_unit
    return Fits(
        scaled.coefficients(points),
        scaled.effects(points)[..., :n_groups] if n_groups else np.zeros((*points.shape[:2], 0)),
        optima.objective.reshape(count, -1) * unit[:, None],
        optima.verified.reshape(count, -1),
        ~scaled.involved(optima.slack.reshape(count, -1, scaled.n_terms)),
    )


def unscale_one(problem: Problem, scaled: Scaled, optima: Optimum) -> Fits:
    """Bring one problem's optima back to the data's units."""
    return Fits(*(field[0] for field in unscale(scaled, optima, count_groups(problem))))


def _residual_quantiles(scaled: Scaled, levels: np.ndarray) -> np.ndarray:
    """Return the (K, T) quantiles of the least squares residuals."""
    some = slice(None, None, 1 + scaled.y.shape[1] // _START_ROWS)
    live, fitted = scaled.weights[:, some] > 0, scaled.slopes[:, None] @ scaled.x[..., some]
    ordered = np.sort(np.where(live, scaled.y[:, some] - fitted[:, 0], np.inf))
    ordered[np.isinf(ordered)] = 0
    return ordered[np.arange(len(live))[:, None], (live.sum(1)[:, None] * levels).astype(int)]


def _room(count: int, p: int, rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return zeros for x, y and weights."""
    return sizes.zeros((count, p, rows)), np.zeros((count, rows)), np.zeros((count, rows))
