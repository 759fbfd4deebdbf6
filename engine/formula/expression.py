"""The expressions of formulas and filters, as trees.

`tokens` and `parser` make a tree from text, and `evaluation` interprets it.
"""

from collections.abc import Iterator
from decimal import Decimal
from typing import Any, NamedTuple, NoReturn

from quantinfer.api_schemas.errors import InputError


class Name(NamedTuple):
    """A column, in an expression."""

    name: str


class Constant(NamedTuple):
    """A number or a quoted text, in an expression."""

    value: float | str
    # A whole number as it was written, where the float has lost its last digits.
    exact: Decimal | None = None


class Call(NamedTuple):
    """A function or an operator with its arguments, in an expression."""

    function: str
    arguments: tuple[Any, ...]


class Option(NamedTuple):
    """A further argument of a basis, such as df=4 or knots=c(1, 2). Its name may be empty."""

    name: str
    values: tuple[float, ...]


Node = Name | Constant | Call


# Functions that give several columns. `bases` checks their options.
BASES = ("bs", "ns", "poly")


def refuse(field: str, problem: str) -> NoReturn:
    """Raise the `InputError` for a fault in the formula, or in another field's expression."""
    raise InputError("invalid_formula" if field == "formula" else "invalid_filter", problem, field)


def column_names(node: Node) -> Iterator[str]:
    """Yield the name of every column that an expression reads, with repeats."""
    if isinstance(node, Name):
        yield node.name
    elif isinstance(node, Call):
        for argument in node.arguments:
            yield from column_names(argument)


def calls(node: Node) -> Iterator[Call]:
    """Yield every call in an expression, the outermost first."""
    if isinstance(node, Call):
        yield node
        for argument in node.arguments:
            yield from calls(argument)
