"""The expressions of a declared process and of a truth: from text to steps, and their values.

The formula language's parser makes the tree, so no text is ever run. Parameters are then put in
and constants folded, once for each cell. Each call of one of `FUNCTIONS` becomes a step that
makes a hidden column, and the formula language evaluates what is left.
"""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache, partial
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.engine.data import Column, Table
from quantinfer.engine.data.column import renumber
from quantinfer.engine.data.messages import quote, suggestion
from quantinfer.engine.formula.evaluation import Scope
from quantinfer.engine.formula.expression import Call, Constant, Name, Node, parse, tokenize
from quantinfer.engine.simulation.declared_functions import (
    FUNCTIONS,
    OPTIONAL,
    Context,
    Groups,
    Values,
)
from quantinfer.engine.simulation.laws import DOMAINS, Parameter

_FIELD = "process"
_ONE_ROW = Scope(Table({}), np.arange(1), _FIELD)
# These read all the rows, so they are not constant even if their argument is.
_NOT_FOLDED = ("center", "scale", "range")


class Step(NamedTuple):
    """A call of one of `FUNCTIONS`, with an argument or None for each of its parameters."""

    column: str
    function: str
    arguments: tuple[Node | None, ...]
    groupings: dict[str, tuple[Node, ...]]


class Program(NamedTuple):
    """An expression as its steps, and a tree over their columns and the earlier ones."""

    steps: list[Step]
    value: Node
    reads: set[str]  # the earlier columns that it names


@contextmanager
def faults_of(kind: str, name: str, field: str) -> Iterator[None]:
    """Name the column, level or truth in whatever goes wrong with its expression."""
    try:
        yield
    except InputError as error:
        code = error.code if error.code == "limit_exceeded" else "invalid_process"
        message = f"In the {kind} {quote(name)}: {error.message}"
        raise InputError(code, message, f"process.{field}.{name}") from None


def fault(message: str) -> InputError:
    """Make the error for an invalid declared process."""
    return InputError("invalid_process", message, _FIELD)


@lru_cache(maxsize=1024)
def tree_of(expression: float | str) -> Node:
    """Parse an expression of a declared process. A number is a constant."""
    if not isinstance(expression, str):
        return Constant(float(expression))
    return parse(tokenize(expression, _FIELD), _FIELD, FUNCTIONS)[0]


def compiled(
    name: str, expression: float | str, parameters: Mapping[str, Any], columns: Collection[str]
) -> Program:
    """Check an expression that may use `parameters` and `columns`, and reduce it to steps."""
    compiler = _Compiler(name, parameters, columns)
    return Program(compiler.steps, compiler.node(tree_of(expression)), compiler.reads)


class _Compiler:
    def __init__(self, name: str, parameters: Mapping[str, Any], columns: Collection[str]) -> None:
        self._name, self._parameters, self._columns = name, parameters, columns
        self.steps: list[Step] = []
        self.reads: set[str] = set()

    def node(self, node: Node) -> Node:
        """Compile a node: fill in parameters, fold constants, and make the added
        functions steps.
        """
        if isinstance(node, Name):
            return self._named(node)
        if not isinstance(node, Call):
            return node
        if node.function in FUNCTIONS:
            return self._step(node)
        call = Call(node.function, tuple(map(self.node, node.arguments)))
        if call.function in _NOT_FOLDED or not _are_constant(call.arguments):
            return call
        first, *others = (argument.value for argument in call.arguments)
        if isinstance(first, str) and call.function in ("==", "!=", "in"):
            return Constant(float((first in others) != (call.function == "!=")))
        return Constant(float(_ONE_ROW.numbers(call)[0]))

    def _named(self, node: Name) -> Node:
        """Resolve a name to a parameter's value, or to an earlier column."""
        if node.name in self._parameters:
            value = self._parameters[node.name]
            if isinstance(value, list):
                raise fault(f"{quote(node.name)} is a list, and an expression takes one number.")
            return Constant(value if isinstance(value, str) else float(value))
        if node.name in self._columns:
            self.reads.add(node.name)
            return node
        advice = suggestion(node.name, [*self._parameters, *self._columns], "names so far")
        raise fault(f"No parameter or earlier column is called {quote(node.name)}. {advice}")

    def _step(self, call: Call) -> Node:
        """Check a call of an added function, record it as a step, and return the name of its
        values.
        """
        function = FUNCTIONS[call.function]
        given = _bound(call)
        groupings = {
            option: tuple(map(self.node, given[option]))
            for option in function.groupings
            if option in given
        }
        arguments = []
        for parameter in function.parameters:
            if len(given.get(parameter.name, ())) == 1:
                argument: Node | None = self.node(given[parameter.name][0])
            elif parameter.name in given or parameter.default is None:
                raise fault(f"{call.function}() needs one `{parameter.name}`.")
            else:
                argument = None if parameter.default == OPTIONAL else Constant(parameter.default)
            if isinstance(argument, Constant):
                _require_domain(call.function, parameter, _ONE_ROW.numbers(argument))
            arguments.append(argument)
        if not function.groupings and _are_constant(arguments):
            values = [_ONE_ROW.numbers(argument) for argument in arguments if argument]
            with np.errstate(all="ignore"):
                return Constant(float(function.evaluate(None, *values)[0]))
        # No expression can name this column: a backtick ends a quoted name.
        column = f"`{self._name}`{len(self.steps)}"
        self.steps.append(Step(column, call.function, tuple(arguments), groupings))
        return Name(column)


def _are_constant(nodes: Collection[Any]) -> bool:
    """Whether every node is a constant."""
    return all(isinstance(node, Constant) for node in nodes)


def _bound(call: Call) -> dict[str, tuple[Node, ...]]:
    """Match a call's arguments to the function's parameters and groupings."""
    function = FUNCTIONS[call.function]
    names = [parameter.name for parameter in function.parameters]
    given: dict[str, tuple[Node, ...]] = {}
    for position, argument in enumerate(call.arguments):
        if isinstance(argument, Call) and argument.function.endswith("="):
            name, nodes = argument.function[:-1], argument.arguments
        else:
            name, nodes = names[position] if position < len(names) else "", (argument,)
        if name in given or name not in (*names, *function.groupings):
            signature = ", ".join([*names, *(f"{option}=" for option in function.groupings)])
            raise fault(f"The arguments do not fit {call.function}({signature}).")
        given[name] = nodes
    return given


def _require_domain(function: str, parameter: Parameter, values: np.ndarray) -> None:
    """Refuse an argument that lies outside its parameter's domain, such as a negative scale."""
    if parameter.domain not in DOMAINS:
        return
    allowed = DOMAINS[parameter.domain](values)
    if not allowed.all():
        found = values[np.argmin(allowed)]
        message = f"`{parameter.name}` of {function}() must be {parameter.domain}, not {found:g}."
        raise fault(message)


class Rows:
    """The rows of a sample that is being made, with its columns so far.

    Each step has a random stream of its own, fixed by the seed, the replication and the step's
    place in its column. So a column's values do not depend on which other columns there are.
    """

    def __init__(self, seed: int, replication: int) -> None:
        self._stream = f"{seed} {replication} "
        self._rng = np.random.Generator(np.random.PCG64DXSM(0))
        self.columns: dict[str, Column] = {}
        self._resize(1)

    def add_level(self, name: str, sizes: np.ndarray) -> None:
        """Repeat each row `sizes` times, and number its copies from 1."""
        ends = np.cumsum(sizes)
        self.columns = {
            earlier: Column("number", column.values.repeat(sizes))
            for earlier, column in self.columns.items()
        }
        count = np.arange(1.0, ends[-1] + 1) - (ends - sizes).repeat(sizes)
        self.columns[name] = Column("number", count)
        self._resize(int(ends[-1]))

    def evaluate(self, program: Program) -> np.ndarray:
        """Compute a column's values on these rows, taking its steps in order."""
        scope = Scope(Table(self.columns), self._rows, _FIELD)
        with np.errstate(all="ignore"):
            for step in program.steps:
                self.columns[step.column] = Column("number", self._take(step, scope))
        values = scope.numbers(program.value)
        for step in program.steps:
            del self.columns[step.column]
        return values

    def _resize(self, count: int) -> None:
        """Set the number of rows, and forget the groupings of the earlier ones."""
        self._rows = np.arange(count)
        self._groups: dict[tuple[Node, ...], Groups] = {}

    def _take(self, step: Step, scope: Scope) -> np.ndarray:
        """Compute one step, such as a random draw, with a random stream of its own."""
        function = FUNCTIONS[step.function]
        values: list[Values | None] = []
        for parameter, argument in zip(function.parameters, step.arguments, strict=True):
            if argument is None or isinstance(argument, Constant):
                values.append(argument and float(argument.value))
            else:
                values.append(column := scope.numbers(argument))
                _require_domain(step.function, parameter, column)
        # A hash sets the stream in a tenth of the time that a new generator takes.
        digest = blake2b((self._stream + step.column).encode(), digest_size=32).digest()
        state = {"state": int.from_bytes(digest[:16]), "inc": int.from_bytes(digest[16:]) | 1}
        fresh = {"bit_generator": "PCG64DXSM", "state": state, "has_uint32": 0, "uinteger": 0}
        self._rng.bit_generator.state = fresh
        context = Context(self._rows.size, self._rng, partial(self._crossed, step, scope))
        try:
            return np.asarray(function.evaluate(context, *values), float)
        except ValueError as error:
            raise fault(f"In {step.function}(), {error}.") from None

    def _crossed(self, step: Step, scope: Scope, *options: str) -> Groups | None:
        """Group the rows by the combination of a step's options, such as `by`; None if
        it has none.
        """
        nodes = tuple(node for option in options for node in step.groupings.get(option, ()))
        if not nodes:
            return None
        if nodes not in self._groups:
            codes = None
            for node in nodes:
                values = scope.numbers(node)
                if np.isnan(values).any():
                    raise ValueError("a group is missing in some rows")
                present, own = renumber(values)
                codes = own if codes is None else renumber(codes * present.size + own)[1]
            assert codes is not None
            members = np.empty(codes.max() + 1, np.intp)
            members[codes] = self._rows
            self._groups[nodes] = Groups(codes, members)
        return self._groups[nodes]
