"""The expressions of a declared process and of a truth: from text to steps, and their values.

The formula language's parser makes the tree, so no text is ever run. Parameters are then put in
and constants folded, once for each cell. Each call of one of `FUNCTIONS` becomes a step that
makes a hidden column, and the formula language evaluates what is left.
"""

import threading
from collections.abc import Collection, Mapping
from functools import lru_cache, partial
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.engine.data import Column, Table
from quantinfer.engine.data.column import renumber
from quantinfer.engine.data.messages import quote, suggestion
from quantinfer.engine.formula.evaluation import Scope
from quantinfer.engine.formula.expression import Call, Constant, Name, Node, column_names
from quantinfer.engine.formula.parser import parse
from quantinfer.engine.formula.tokens import tokenize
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
_UFUNCS: dict[str, np.ufunc] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "negative": np.negative},
    **{"abs": np.abs, "sqrt": np.sqrt, "exp": np.exp, "pmin": np.minimum, "pmax": np.maximum},
}
_TWO = Constant(2.0)
_THREAD = threading.local()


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


class faults_of(NamedTuple):
    """A block that names the column, level or truth in whatever goes wrong with its expression."""

    kind: str
    name: str
    field: str

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, InputError):
            code = error.code if error.code == "limit_exceeded" else "invalid_process"
            message = f"In the {self.kind} {quote(self.name)}: {error.message}"
            raise InputError(code, message, f"process.{self.field}.{self.name}") from None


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
    `start` holds levels that are the same in every replication. Call it with NumPy's warnings off.
    """

    def __init__(self, seed: int, replication: int, start: "Rows | None" = None) -> None:
        self._stream = f"{seed} {replication} "
        self.columns: dict[str, np.ndarray] = dict(start.columns) if start else {}
        # For each level, its number of values within each value of those before it.
        self.sizes: dict[str, np.ndarray] = dict(start.sizes) if start else {}
        self.count: int = start.count if start else 1
        self._groups: dict[tuple[Node, ...], Groups] = {}

    def add_level(self, name: str, sizes: np.ndarray) -> None:
        """Repeat each row `sizes` times, and number its copies from 1."""
        ends = sizes.cumsum()
        self.count, self.sizes[name], self._groups = int(ends[-1]), sizes, {}
        self.columns = {earlier: values.repeat(sizes) for earlier, values in self.columns.items()}
        self.columns[name] = numbers = np.arange(1.0, self.count + 1)
        numbers -= np.subtract(ends, sizes, dtype=float).repeat(sizes)

    def evaluate(self, program: Program) -> np.ndarray:
        """Return an expression's value in each row."""
        for step in program.steps:
            self.columns[step.column] = self._take(step)
        values = self._by_row(program.value)
        for step in program.steps:
            del self.columns[step.column]
        return values

    def _by_row(self, node: Node) -> np.ndarray:
        values = self._value(node)
        return values if isinstance(values, np.ndarray) else np.full(self.count, values)

    def _value(self, node: Node) -> Values:
        """Evaluate a tree as the formula language does, but for writing out no constant by row."""
        if isinstance(node, Name):
            return self.columns[node.name]
        if isinstance(node, Constant):
            if isinstance(node.value, float):
                return node.value
        elif node.function in _UFUNCS:
            values: Values = _UFUNCS[node.function](*map(self._value, node.arguments))
            return values
        elif node.function == "**" and node.arguments[1] == _TWO:
            return np.square(self._value(node.arguments[0]))
        table = Table({name: Column("number", self.columns[name]) for name in column_names(node)})
        return Scope(table, np.arange(self.count), _FIELD).numbers(node)

    def _take(self, step: Step) -> np.ndarray:
        """Evaluate a step's arguments, and call its function with the step's own random stream."""
        function = FUNCTIONS[step.function]
        values = [argument and self._value(argument) for argument in step.arguments]
        for parameter, value in zip(function.parameters, values, strict=True):
            if isinstance(value, np.ndarray):
                _require_domain(step.function, parameter, value)
        context = Context(
            self.count, _generator(self._stream + step.column), partial(self._crossed, step)
        )
        try:
            return np.asarray(function.evaluate(context, *values), float)
        except InputError:
            raise
        except ValueError as error:
            raise fault(f"In {step.function}(), {error}.") from None

    def _crossed(self, step: Step, *options: str) -> Groups | None:
        """Return the groups that some options of a step make together, or None if it has none."""
        if not step.groupings:
            return None
        nodes = tuple(node for option in options for node in step.groupings.get(option, ()))
        if not nodes:
            return None
        if nodes not in self._groups:
            self._groups[nodes] = self._outer_groups(nodes) or self._any_groups(nodes)
        return self._groups[nodes]

    def _outer_groups(self, nodes: tuple[Node, ...]) -> Groups | None:
        """Return the groups of the outermost levels, if the nodes are those and none is empty.

        They are the rows that there were before the inner levels, so they need no sorting.
        """
        inner = list(self.sizes.values())[len(nodes) :]
        outermost = nodes == tuple(map(Name, self.sizes))[: len(nodes)]
        if not outermost or any(np.count_nonzero(sizes) < sizes.size for sizes in inner):
            return None
        codes = members = np.arange(inner[0].size if inner else self.count)
        for sizes in inner:
            codes, members = codes.repeat(sizes), sizes.cumsum()[members] - 1
        return Groups(codes, members)

    def _any_groups(self, nodes: tuple[Node, ...]) -> Groups:
        """Number the combinations of some expressions' values in ascending order."""
        codes = np.zeros(self.count, np.intp)
        for position, node in enumerate(nodes):
            values = self._by_row(node)
            if np.isnan(values).any():
                raise ValueError("a group is missing in some rows")
            present, own = renumber(values)
            codes = renumber(codes * present.size + own)[1] if position else own
        members = np.empty(codes.max() + 1, np.intp)
        members[codes] = np.arange(self.count)
        return Groups(codes, members)


def _generator(stream: str) -> np.random.Generator:
    """Return this thread's generator, set by a hash: that is ten times as quick as a new one."""
    if not hasattr(_THREAD, "generator"):
        _THREAD.generator = np.random.Generator(np.random.PCG64DXSM(0))
    generator: np.random.Generator = _THREAD.generator
    digest = blake2b(stream.encode(), digest_size=32).digest()
    state = {"state": int.from_bytes(digest[:16]), "inc": int.from_bytes(digest[16:]) | 1}
    fresh = {"bit_generator": "PCG64DXSM", "state": state, "has_uint32": 0, "uinteger": 0}
    generator.bit_generator.state = fresh
    return generator
