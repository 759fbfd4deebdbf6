"""The functions that a declared process adds to the formula language.

Each takes a generator, the groupings that its call names, and its arguments. An argument is one
number, or a number for each row. A fault is a `ValueError`, to which the caller adds the column.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from quantinfer.engine.simulation.assignment import assign
from quantinfer.engine.simulation.laws import COUNT, LAWS, Law, Parameter

_ANY = "any"
Values = np.ndarray | float


class Groups(NamedTuple):
    """Each row's group, numbered in the order of the values that define it, and a row of each."""

    codes: np.ndarray
    members: np.ndarray

    @property
    def size(self) -> int:
        """The number of groups."""
        return self.members.size

    def per_group(self, values: Values, name: str) -> Values:
        """Reduce values by row to one for each group, refusing any that vary within one."""
        if not isinstance(values, np.ndarray):
            return values
        own = values[self.members]
        if not np.array_equal(own[self.codes], values, equal_nan=True):
            raise ValueError(f"`{name}` varies among rows that share one value")
        return own


class Context(NamedTuple):
    """`groups(*options)` crosses the groupings named in those options, or is None with none."""

    n_rows: int
    rng: np.random.Generator
    groups: Callable[..., Groups | None]

    def units(self, *options: str) -> Groups:
        """Return the groups, or else each row as a group of its own."""
        rows = np.arange(self.n_rows)
        return self.groups(*options) or Groups(rows, rows)

    def pooled(self, option: str) -> np.ndarray:
        """Return each row's group, or else one group for all."""
        groups = self.groups(option)
        return np.zeros(self.n_rows, np.intp) if groups is None else groups.codes


class Function(NamedTuple):
    parameters: tuple[Parameter, ...]
    # The options that name groups, such as `by`. A function with none is not random.
    groupings: tuple[str, ...]
    evaluate: Callable[..., Any]


def _draw(law: Law, context: Context, *values: Values) -> np.ndarray:
    """Draw for each row, or once for each group of `by`."""
    if law.parameters[0].name == "low" and np.count_nonzero(values[0] > values[1]):
        raise ValueError("`low` is above `high`")
    if (groups := context.groups("by")) is None:
        return law.draw(context.rng, *values, context.n_rows)
    shared = map(groups.per_group, values, [parameter.name for parameter in law.parameters])
    return law.draw(context.rng, *shared, groups.size).take(groups.codes)


class _Series(NamedTuple):
    """The periods of each group of `by`, in order: the values of `along`, or else the rows."""

    periods: Groups
    first: np.ndarray  # the first period of each period's series

    @classmethod
    def of(cls, context: Context) -> "_Series":
        """Arrange the rows into time series, by the options `by` and `along`."""
        owner = context.pooled("by")
        periods = context.groups("by", "along") if context.groups("along") else None
        if periods is None:
            order = np.argsort(owner, kind="stable")
            codes = np.empty_like(order)
            codes[order] = np.arange(order.size)
            periods = Groups(codes, order)
        owner = owner[periods.members]
        starts = np.flatnonzero(np.diff(owner, prepend=-1))
        return cls(periods, starts[owner])

    def values(self, values: Values, name: str) -> np.ndarray:
        """Return an argument's value in each period."""
        return np.full(self.periods.size, self.periods.per_group(values, name))


def _ar1(context: Context, rho: Values, shock: Values | None, start: Values | None) -> np.ndarray:
    """Return x[t] = rho x[t-1] + shock[t], with standard normal shocks by default.

    `start` is x[0]. Without it, the first shock is divided by sqrt(1 - rho²), which gives the
    stationary variance. Where there is none, x[0] is 0.
    """
    series = _Series.of(context)
    count, slope = series.periods.size, series.values(rho, "rho")
    x = context.rng.standard_normal(count) if shock is None else series.values(shock, "shock")
    position = np.arange(count) - series.first
    first = position == 0
    if start is None:
        x[first] /= np.sqrt(np.where(np.abs(slope[first]) < 1, 1 - slope[first] ** 2, 1))
    else:
        x[first] += slope[first] * series.values(start, "start")[first]
    # After the step of a given reach, each x holds the shocks of twice as many periods.
    reach = 1
    while reach <= position.max():
        x[reach:] += np.where(position[reach:] >= reach, slope[reach:] * x[:-reach], 0)
        slope[reach:] = slope[reach:] * slope[:-reach]
        reach *= 2
    return x[series.periods.codes]


def _lag(context: Context, x: Values, k: Values, fill: Values | None) -> np.ndarray:
    """Return x of k periods before, and `fill` or a missing value where there is none."""
    series = _Series.of(context)
    earlier = np.arange(series.periods.size) - series.values(k, "k").astype(np.intp)
    exists, codes = earlier >= series.first, series.periods.codes
    lagged = series.values(x, "x")[np.maximum(earlier, 0)]
    return np.where(exists[codes], lagged[codes], np.nan if fill is None else fill)


def _sum(context: Context, x: Values = 1.0) -> np.ndarray:
    """Give each row the sum of x over its group of `by`."""
    codes = context.pooled("by")
    return np.bincount(codes, np.full(codes.size, x))[codes]


def _mean(context: Context, x: Values) -> np.ndarray:
    """Give each row the mean of x over its group of `by`."""
    return _sum(context, x) / _sum(context)


def _assign(context: Context, k: Values) -> np.ndarray:
    """Mark exactly k units in each block of `within`. Units are the groups of `by`, or rows."""
    units = context.units("within", "by") if context.groups("by") else context.units()
    blocks = context.pooled("within")[units.members]
    sizes = np.bincount(blocks)
    counts = np.zeros(sizes.size)
    counts[blocks] = per_unit = units.per_group(k, "k")
    if np.any(counts[blocks] != per_unit):
        raise ValueError("`k` varies within a block")
    if np.any(counts > sizes):
        short = np.argmax(counts > sizes)
        raise ValueError(f"it cannot choose {counts[short]:g} of {sizes[short]} units")
    return assign(context.rng, blocks, counts)[units.codes]


def _without_context(function: Callable[..., Any]) -> Callable[..., Any]:
    """Adapt a function that needs no rows or random numbers to the steps' signature."""
    return lambda context, *values: function(*values)


# An argument whose default is this may be left out, and is then None.
OPTIONAL = float("inf")
_X = Parameter("x", None, _ANY)
_SERIES = ("by", "along")
FUNCTIONS = {
    **{name: Function(law.parameters, ("by",), partial(_draw, law)) for name, law in LAWS.items()},
    **{
        f"{name}_{suffix}": Function((point, *law.parameters), (), _without_context(function))
        for name, law in LAWS.items()
        for suffix, point, function in (
            ("quantile", Parameter("p", None, _ANY), law.quantile),
            ("cdf", _X, law.cdf),
        )
        if function is not None
    },
    "ar1": Function(
        (Parameter("rho"), Parameter("shock", OPTIONAL, _ANY), Parameter("start", OPTIONAL, _ANY)),
        _SERIES,
        _ar1,
    ),
    "lag": Function(
        (_X, Parameter("k", 1.0, COUNT), Parameter("fill", OPTIONAL, _ANY)), _SERIES, _lag
    ),
    "mean": Function((_X,), ("by",), _mean),
    "sum": Function((_X,), ("by",), _sum),
    "count": Function((), ("by",), _sum),
    "assign": Function((Parameter("k", None, COUNT),), ("by", "within"), _assign),
}
# R's names for the functions that are not random.
FUNCTIONS |= {
    prefix + short: FUNCTIONS[f"{name}_{suffix}"]
    for short, name in {"norm": "normal", "t": "student_t", "chisq": "chi_square"}.items()
    for prefix, suffix in (("q", "quantile"), ("p", "cdf"))
}
