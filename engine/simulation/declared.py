"""A process whose levels and columns are expressions, and the most rows that it can make."""

import math
from collections.abc import Mapping
from itertools import product

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.own_processes import Declared
from quantinfer.engine.data import Table
from quantinfer.engine.data.column import NUMBERS
from quantinfer.engine.formula.expression import Call, Constant, Name, Node, calls
from quantinfer.engine.simulation.declared_expressions import (
    Program,
    Rows,
    compiled,
    fault,
    faults_of,
)
from quantinfer.engine.simulation.own_truth import OwnSampler

Range = tuple[float, float]
_UNBOUNDED = (-math.inf, math.inf)
# Functions that rise with each argument, and so map the ends of ranges to the ends of theirs.
_RISING = {
    **{"+": np.add, "pmin": np.minimum, "pmax": np.maximum, "I": np.positive},
    **{"floor": np.floor, "ceil": np.ceil, "exp": np.exp, "sqrt": np.sqrt},
}
_CONDITIONS = ("==", "!=", "<", "<=", ">", ">=", "and", "or", "not", "in")
# Sizes that are not random are worked out at submission, for up to this many groups.
_COUNTED_GROUPS = 4096
# What an operation costs for each row, with a random draw counted as several.
_OPERATION_SECONDS, _OPERATIONS_PER_STEP = 2e-9, 15
# 0.1 * 30 is a whole number of rows.
_ROUNDING = 1e-9


class DeclaredSampler(OwnSampler):
    """Making one checks every expression, and refuses a process that could be too large."""

    def __init__(self, process: Declared, limits: Limits) -> None:
        super().__init__(process.truth, process.parameters, limits)
        texts = [*process.levels.values(), *process.columns.values()]
        length = sum(len(str(text)) for text in texts)
        limits.enforce("max_formula_length", length, "The process has {} characters", "process")
        self._levels: dict[str, Program] = {}
        self._columns: dict[str, Program] = {}
        for name, text in process.levels.items():
            with faults_of("level", name, "levels"):
                self._levels[name] = compiled(name, text, process.parameters, self._levels)
        constants = dict(process.parameters)
        for name, text in process.columns.items():
            with faults_of("column", name, "columns"):
                known = [*self._levels, *self._columns]
                self._columns[name] = program = compiled(name, text, constants, known)
            if isinstance(program.value, Constant) and isinstance(program.value.value, float):
                constants[name] = program.value.value
        # The first levels, as far as they are few and the same in every replication.
        self._fixed = Rows(0, 0)
        with np.errstate(all="ignore"):
            self._max_rows = self._most_rows(limits)
        programs = [*self._levels.values(), *self._columns.values()]
        self.n_columns = len(programs) + max(len(program.steps) for program in programs)
        self.seconds = _OPERATION_SECONDS * self._max_rows * sum(map(_operations, programs))

    @property
    def max_rows(self) -> int:
        return self._max_rows

    @np.errstate(all="ignore")
    def sample(self, seed: int, replication: int) -> Table:
        """Make one replication: lay out the levels' rows, and evaluate the columns in order."""
        rows = Rows(seed, replication, self._fixed)
        for name, program in list(self._levels.items())[len(rows.sizes) :]:
            with faults_of("level", name, "levels"):
                rows.add_level(name, _sizes(rows.evaluate(program)))
        for name, program in self._columns.items():
            with faults_of("column", name, "columns"):
                values = rows.evaluate(program)
                # The sum of squares settles the usual case in one pass.
                if not (math.isfinite(values.dot(values)) or np.isfinite(values).all()):
                    _refuse_unless_gaps(values, program, rows, replication)
                rows.columns[name] = values
        return Table({name: NUMBERS.with_values(values) for name, values in rows.columns.items()})

    def _most_rows(self, limits: Limits) -> int:
        """Count the rows while their sizes are fixed, and bound them from then on."""
        rows: Rows | None = self._fixed
        total = 1.0
        ranges: dict[str, Range] = {}
        for name, program in self._levels.items():
            with faults_of("level", name, "levels"):
                if rows is None or program.steps:
                    rows, largest = None, _largest_size(program, ranges)
                    total *= largest
                else:
                    values = rows.evaluate(program)
                    total, largest = float(np.rint(values).sum()), float(values.max())
                    if math.isfinite(total):
                        limits.enforce("max_simulated_rows", int(total), "It makes {} rows")
                    sizes = _sizes(values)
                    if total <= _COUNTED_GROUPS:
                        rows.add_level(name, sizes)
                    else:
                        rows = None
                limits.enforce("max_simulated_rows", int(total), "It can make {} rows")
                ranges[name] = (1.0, largest)
        return int(total)


def _sizes(values: np.ndarray) -> np.ndarray:
    """Return a level's sizes as integers, refusing fractions, negative values and all zeros."""
    sizes = values.astype(np.intp)
    if sizes.min() > 0 and not np.count_nonzero(sizes != values):
        return sizes
    sizes = np.rint(values)
    # This is false for a negative size, and for one that is not finite.
    valid = np.abs(values - sizes) <= _ROUNDING * sizes
    if np.count_nonzero(valid) < valid.size:
        found = values[np.argmin(valid)]
        raise fault(f"A size is a whole number, 0 or more, not {found:g}. Use round() or pmax().")
    if not np.count_nonzero(sizes):
        raise fault("Every size is 0, which leaves no rows.")
    return sizes.astype(np.intp)


def _refuse_unless_gaps(values: np.ndarray, program: Program, rows: Rows, replication: int) -> None:
    """Allow only the missing values that lags leave. Any other would silently select rows."""
    gaps = np.isnan(values)
    if gaps.all() or np.isinf(values).any() or not _may_have_gaps(program, rows):
        found = "infinite" if np.isinf(values).any() else "undefined"
        raise InputError(
            "invalid_process",
            f"Some values are {found} in replication {replication}. Look for a division by zero, "
            "the log or root of a negative number, or an overflow.",
        )


def _may_have_gaps(program: Program, rows: Rows) -> bool:
    """Whether a column may rightly have missing values: it takes a lag, or reads one that has."""
    lagged = any(step.function == "lag" for step in program.steps)
    return lagged or any(np.isnan(rows.columns[name]).any() for name in program.reads)


def _operations(program: Program) -> int:
    """Count a column's array operations, for the cost model."""
    nodes = [program.value, *(node for step in program.steps for node in step.arguments if node)]
    return _OPERATIONS_PER_STEP * len(program.steps) + sum(len([*calls(n)]) + 1 for n in nodes)


def _largest_size(program: Program, known: Mapping[str, Range]) -> float:
    """Bound a level's size by interval arithmetic."""
    ranges = dict(known)
    with np.errstate(all="ignore"):
        for step in program.steps:
            given = [_range(node, ranges) if node else _UNBOUNDED for node in step.arguments]
            if step.function in ("uniform", "integer"):
                ranges[step.column] = given[0][0], given[1][1]
            elif step.function == "binomial":
                ranges[step.column] = 0.0, given[0][1]
            elif step.function in ("bernoulli", "assign", "beta"):
                ranges[step.column] = 0.0, 1.0
        largest = _range(program.value, ranges)[1]
    if not math.isfinite(largest):
        raise fault("Its size has no known limit. Give it one, as in pmin(..., 500).")
    return max(float(np.rint(largest)), 1.0)


def _range(node: Node, known: Mapping[str, Range]) -> Range:
    """Bound an expression's values by interval arithmetic, from the `known` ranges of names."""
    if isinstance(node, Constant):
        return _UNBOUNDED if isinstance(node.value, str) else (node.value, node.value)
    if isinstance(node, Name):
        return known.get(node.name, _UNBOUNDED)
    if node.function in _CONDITIONS:
        return 0.0, 1.0
    given = [_range(a, known) for a in node.arguments if isinstance(a, Constant | Name | Call)]
    match node.function, given:
        case name, _ if name in _RISING:
            ends = [_RISING[name](*end) for end in zip(*given, strict=True)]
        case "round", [(low, high)]:
            ends = [np.round(low), np.round(high)]
        case "negative", [(low, high)]:
            ends = [-high, -low]
        case "-", [(low, high), (least, most)]:
            ends = [low - most, high - least]
        case "*", [first, second]:
            ends = [a * b for a, b in product(first, second)]
        case "/", [first, second] if second[0] > 0:
            ends = [a / b for a, b in product(first, second)]
        case "**", [first, second] if first[0] > 0:
            ends = [np.power(a, b) for a, b in product(first, second)]
        case "ifelse", [_, yes, no]:
            ends = [*yes, *no]
        case _:
            return _UNBOUNDED
    return _UNBOUNDED if np.isnan(ends).any() else (float(min(ends)), float(max(ends)))
