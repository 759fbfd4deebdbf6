"""Linear equations in a model's coefficients, from text such as `a + 2*I(x^2) = b - 1`.

Only numbers are computed. A term is passed on as it was spelt, to be looked up by name.
"""

import math
import re
from decimal import Decimal
from itertools import pairwise
from typing import NamedTuple, NoReturn

from quantinfer.api_schemas.errors import InputError
from quantinfer.engine.data.messages import quote
from quantinfer.engine.formula.tokens import Token, tokenize

# A level, in square brackets, may hold any sign. A bracket within quotes begins none.
_LEVEL = re.compile(r"""`[^`]+`|"[^"]*"|'[^']*'|(\[[^\]]*\]+)""")
_PERCENTILE = re.compile(r"\[ *[qp](\d{1,2}(?:\.\d{1,10})?) *\]")
_DEEPEST = 50
_END = Token("end", "")


class AtQuantile(NamedTuple):
    """A term's coefficient at one quantile, which Stata writes as [q90]union."""

    term: str
    quantile: float


class Equation(NamedTuple):
    """Σ weight × coefficient = value, with the terms in the order in which they were written."""

    weights: dict[str | AtQuantile, float]
    value: float


# The weight of each term, and under None the constant.
_Sum = dict[str | AtQuantile | None, float]


def parse_equations(text: str, field: str) -> list[Equation]:
    """Parse comma-separated linear restrictions. `a = b = c` is two, and `a` is `a = 0`."""
    return _Reader(text, field).equations()


class _Reader:
    """A recursive-descent parser, whose values are linear combinations of terms."""

    def __init__(self, text: str, field: str) -> None:
        self._text, self._field, self._position = text, field, 0
        self._tokens: list[Token] = []
        start = 0
        for level in (found for found in _LEVEL.finditer(text) if found[1]):
            self._tokens += [*self._plain(text[start : level.start()]), Token("level", level[1])]
            start = level.end()
        self._tokens += [*self._plain(text[start:]), _END]

    def equations(self) -> list[Equation]:
        """Parse the whole text, and refuse anything that is left over."""
        found: list[Equation] = []
        while not found or self._take(","):
            sides = [self._sum(0)]
            while self._take("=", "=="):
                sides.append(self._sum(0))
            found += map(self._equation, pairwise(sides if sides[1:] else [*sides, {}]))
        if self._next.text in ("<", ">", "<=", ">="):
            self._refuse("Write =, and give the direction in `alternative`.")
        if self._next != _END:
            self._refuse(f"Put + or - before {quote(self._next.text)}, and check the brackets.")
        return found

    def _equation(self, sides: tuple[_Sum, _Sum]) -> Equation:
        """Move the terms of two sides to the left, and the constants to the right."""
        # In 1 = a, what is estimated is a.
        left, right = sides if set(sides[0]) != {None} else sides[::-1]
        total = _added(left, right, -1.0)
        if not all(map(math.isfinite, total.values())):
            self._refuse("A number in it is too large.")
        if not (weights := {term: weight for term, weight in total.items() if term is not None}):
            self._refuse("It names no term.")
        return Equation(weights, 0.0 - total.get(None, 0.0))

    def _sum(self, depth: int) -> _Sum:
        """Parse products that are joined by + and -."""
        total = self._product(depth)
        while sign := self._take("+", "-"):
            total = _added(total, self._product(depth), 1.0 if sign == "+" else -1.0)
        return total

    def _product(self, depth: int) -> _Sum:
        """Parse an operand that is multiplied or divided by numbers."""
        left = self._signed(depth)
        # Results write 2*x as 2 x, which can be typed back.
        while (sign := self._take("*", "/")) or (set(left) == {None} and self._at_term):
            right = self._signed(depth)
            if sign != "/" and set(left) == {None}:
                left, right = right, left
            factor = self._number(right)
            if sign == "/" and factor == 0:
                self._refuse("It divides by zero.")
            left = _added({}, left, 1 / factor if sign == "/" else factor)
        return left

    def _signed(self, depth: int) -> _Sum:
        """Parse an operand with any leading signs, or the power of a number."""
        if depth > _DEEPEST:
            self._refuse("It nests too deeply.")
        if sign := self._take("+", "-"):
            return _added({}, self._signed(depth + 1), 1.0 if sign == "+" else -1.0)
        base = self._operand(depth)
        if not self._take("^", "**"):
            return base
        numbers = self._number(base), self._number(self._signed(depth + 1))
        try:
            return {None: math.pow(*numbers)}
        except (OverflowError, ValueError):
            self._refuse("A power in it is too large, or is no real number.")

    def _operand(self, depth: int) -> _Sum:
        """Parse a sum in brackets, a number, or a term such as a:b."""
        if self._take("("):
            inner = self._sum(depth + 1)
            if not self._take(")"):
                self._refuse("A bracket is never closed.")
            return inner
        if self._next.kind == "number":
            return {None: float(self._pop().text)}
        quantile = self._quantile() if self._next.kind == "level" else None
        factors = [self._factor()]
        while self._take(":"):
            factors.append(self._factor())
        term = ":".join(factors)
        return {term if quantile is None else AtQuantile(term, quantile): 1.0}

    def _quantile(self) -> float:
        """Parse the percentile that stands before a term, and return its quantile."""
        if not (found := _PERCENTILE.fullmatch(self._pop().text)):
            self._refuse("Put one percentile before each term, as in [q90]union - [q10]union.")
        return float(Decimal(found[1]) / 100)

    def _factor(self) -> str:
        """Parse one factor of a term, with its arguments and its level, and return its text."""
        if not self._at_name:
            self._refuse("A term or a number is missing.")
        words, depth = [self._pop().text], 0
        while depth or self._next.kind == "level" or self._next == Token("operator", "("):
            if (token := self._pop()) == _END:
                self._refuse("A bracket is never closed.")
            depth += (token == Token("operator", "(")) - (token == Token("operator", ")"))
            words.append(token.text)
        return "".join(words)

    def _number(self, value: _Sum) -> float:
        """Return a parsed value as a number, and refuse it if it holds a coefficient."""
        if set(value) != {None}:
            self._refuse(
                "Coefficients can be added, and multiplied by numbers only. Name an interaction "
                "as a:b, and a square as I(x^2)."
            )
        return value[None]

    @property
    def _next(self) -> Token:
        """The token that comes next."""
        return self._tokens[self._position]

    @property
    def _at_name(self) -> bool:
        """Whether a name comes next."""
        return self._next.kind in ("name", "quoted")

    @property
    def _at_term(self) -> bool:
        """Whether a term comes next, with or without a percentile."""
        return self._at_name or self._next.kind == "level"

    def _pop(self) -> Token:
        """Consume the next token."""
        self._position += 1
        return self._tokens[self._position - 1]

    def _take(self, *signs: str) -> str | None:
        """Consume and return the next token if it is one of these operators."""
        found = self._next.kind == "operator" and self._next.text in signs
        return self._pop().text if found else None

    def _plain(self, text: str) -> list[Token]:
        """Tokenize a stretch of the text that holds no level in square brackets."""
        try:
            return tokenize(text, self._field)
        except InputError:
            self._refuse("Close every quote, and put a term with other signs between backticks.")

    def _refuse(self, remedy: str) -> NoReturn:
        message = f"Cannot read the restriction {quote(self._text)}. {remedy}"
        raise InputError("invalid_restriction", message, self._field) from None


def _added(first: _Sum, second: _Sum, factor: float) -> _Sum:
    """Return the linear combination first + factor × second."""
    return first | {key: first.get(key, 0.0) + factor * each for key, each in second.items()}
