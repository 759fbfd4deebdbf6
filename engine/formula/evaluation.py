"""The value of a checked expression on some rows of a table.

Every operation gives NaN where an operand is missing. Conditions are 1, 0 or NaN, and combine as
in R: false and unknown is false, true or unknown is true.
"""

from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime
from decimal import Decimal, InvalidOperation
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.engine.data.column import SECONDS_PER_DAY, Column, selected
from quantinfer.engine.data.messages import count, quote, row_name, suggestion
from quantinfer.engine.data.stata_periods import period_count
from quantinfer.engine.data.table import Table
from quantinfer.engine.formula.expression import Call, Constant, Name, Node, refuse

# What each call took from the data: a centre and a scale, or the constants of a basis.
Constants = dict[Call, tuple[float, ...]]


def _centre_and_scale(function: str, values: np.ndarray) -> tuple[float, float]:
    """Return the mean and the standard deviation that scale() uses. center() has a scale of 1."""
    # Summing in sorted order keeps the last bit free of the order of the rows.
    finite = np.sort(values[np.isfinite(values)])
    centre = finite.sum() / len(finite)
    if function == "center":
        return centre, 1.0
    return centre, np.sqrt(np.sort((finite - centre) ** 2).sum() / (len(finite) - 1))


def _unless_missing(result: Any, *operands: Any) -> np.ndarray:
    """Return `result` as floats, with NaN wherever an operand is NaN."""
    values = np.array(result, dtype=float)
    for operand in operands:
        np.copyto(values, np.nan, where=np.isnan(operand))
    return values


_ARITHMETIC: dict[str, Callable[..., np.ndarray]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "%": np.mod},
    **{"//": np.floor_divide, "negative": np.negative, "as.numeric": np.positive},
    **{"abs": np.abs, "sqrt": np.sqrt, "exp": np.exp, "sin": np.sin, "cos": np.cos},
    **{"log2": np.log2, "log10": np.log10, "log1p": np.log1p, "asinh": np.arcsinh},
    **{"floor": np.floor, "ceil": np.ceil, "sign": np.sign},
    **{"pmin": np.minimum, "pmax": np.maximum},
    "**": lambda base, power: _unless_missing(base**power, base, power),
    "log": lambda values, base=None: np.log(values) / (1 if base is None else np.log(base)),
    "round": lambda values, digits=0.0: np.round(values * 10**digits) / 10**digits,
    "ifelse": lambda test, yes, no: _unless_missing(np.where(test != 0, yes, no), test),
}
_COMPARISONS = {
    **{"==": np.equal, "!=": np.not_equal, "<": np.less, "<=": np.less_equal},
    **{">": np.greater, ">=": np.greater_equal},
}


class Scope(NamedTuple):
    """The ascending rows to evaluate expressions on, and the spec field that those came from."""

    table: Table
    rows: np.ndarray
    field: str
    constants: Constants | None = None
    # Rows to predict for need not hold every value that the formula names.
    new_rows: bool = False

    def column(self, node: Node) -> Column | None:
        """The table's column, if the expression is nothing but its name."""
        if isinstance(node, Call) and node.function == "I":
            return self.column(node.arguments[0])
        if isinstance(node, Name):
            return self.table.data[self.table.resolve(node.name, self.field)]
        return None

    def numbers(self, node: Node) -> np.ndarray:
        """Evaluate to one float per row. Dates count days since 1970.

        The array may be the table's own, and must not be changed.
        """
        if isinstance(node, Name):
            return self._column_numbers(node)
        if isinstance(node, Constant):
            if isinstance(node.value, str):
                refuse(
                    self.field,
                    f"The text {quote(node.value)} is used as a number. Only compare it with a "
                    "column; if it names a column, put it between backticks instead of quotes.",
                )
            return np.full(len(self.rows), node.value)
        with np.errstate(all="ignore"):
            return self._call(node.function, node.arguments)

    def condition(self, node: Node) -> np.ndarray:
        """Evaluate to 1, 0 or NaN per row, and refuse an expression that gives other values."""
        values = self.numbers(node)
        if ((values != 0) & (values != 1) & ~np.isnan(values)).any():
            refuse(self.field, f"`{self.field}` needs a condition here, such as x > 0 or g == 'a'.")
        return values

    def _call(self, function: str, arguments: tuple[Node, ...]) -> np.ndarray:
        """Apply a function or an operator of the allow-list to its arguments, row by row."""
        if function in _ARITHMETIC:
            return _ARITHMETIC[function](*map(self.numbers, arguments))
        if function in ("center", "scale"):
            values, known = self.numbers(arguments[0]), self.constants
            call, known = Call(function, arguments), {} if known is None else known
            if call not in known:
                known[call] = _centre_and_scale(function, values)
            return (values - known[call][0]) / known[call][1]
        if function in _COMPARISONS:
            return self._compare(function, *arguments)
        if function == "I":
            return self.numbers(arguments[0])
        if function == "not":
            return 1 - self.condition(arguments[0])
        if function == "and":
            return reduce(_both, map(self.condition, arguments))
        if function == "or":
            return 1 - reduce(_both, (1 - self.condition(part) for part in arguments))
        if function == "in":
            return self._among(arguments[0], arguments[1:])
        if function == "is.na":
            column = self.column(arguments[0])
            gaps = column.missing_in(self.rows) if column else np.isnan(self.numbers(arguments[0]))
            return gaps.astype(float)
        what = "A factor, C(x)," if function == "C" else f"{function}()"
        refuse(self.field, f"{what} is a term of its own and cannot be computed with.")

    def _column_numbers(self, node: Name) -> np.ndarray:
        """Return a named column as numbers, and refuse one that holds words in these rows."""
        column = self.table.data[self.table.resolve(node.name, self.field)]
        values = selected(column.values, self.rows)
        if column.levels is None:
            return values / SECONDS_PER_DAY if column.type == "date" else values
        if column.unreadable and column.notice:
            raise InputError(column.notice.code, column.notice.message, self.field)
        numbers = column.level_numbers[values]
        words = np.flatnonzero(np.isnan(numbers) & (values >= 0))
        if len(words):
            word = column.names(values[words[:1]])[0]
            others = f" (and text in {count(len(words) - 1, 'more row')})" if len(words) > 1 else ""
            message = (
                f"Column {quote(node.name)} is used as a number, but "
                f"{row_name(self.rows[words[0]])} holds {quote(word)}{others}. Correct it, or name "
                "it in the reading option `missing` if it marks a missing value."
            )
            if self.field == "formula":
                message += " If a regressor holds categories, put it inside C()."
            if self.field == "time":
                message += " Periods must be numbers or dates, so that their order is known."
            raise InputError("not_numeric", message, self.field)
        return numbers

    def _compare(self, operator: str, left: Node, right: Node) -> np.ndarray:
        """Evaluate `left operator right` to 1, 0 or NaN, for numbers, text, dates and long ids."""
        sides = [self.column(left), self.column(right)]
        first: np.ndarray | float
        second: np.ndarray | float
        if _is_text(right) and sides[0]:
            first, second = self._against_text(operator, sides[0], str(right[0]))
        elif _is_text(left) and sides[1]:
            second, first = self._against_text(operator, sides[1], str(left[0]))
        elif operator in ("==", "!=") and all(c and c.levels is not None for c in sides):
            first, second = self._on_shared_levels(*sides)
        elif _is_long(right):
            first, second = self._beyond(left, right), 0.0
        elif _is_long(left):
            first, second = 0.0, self._beyond(right, left)
        elif isinstance(right, Constant) and not _is_text(right):
            first, second = self.numbers(left), float(right.value)
        else:
            first, second = self.numbers(left), self.numbers(right)
        return _unless_missing(_COMPARISONS[operator](first, second), first, second)

    def _beyond(self, node: Node, number: Any) -> np.ndarray:
        """Return the sign of an expression minus an integer that is too long for a float.

        Rows that tie as floats are compared by their digits, so that long ids stay apart.
        """
        signs = np.sign(self.numbers(node) - number.value)
        column = self.column(node)
        if column and column.levels is not None:
            codes, ties = np.unique(column.values[self.rows[signs == 0]], return_inverse=True)
            exact = np.zeros(len(codes))
            for position, name in enumerate(column.names(codes)):
                with suppress(InvalidOperation):
                    exact[position] = Decimal(name).compare(number.exact)
            signs[signs == 0] = exact[ties]
        return signs

    def _against_text(self, operator: str, column: Column, text: str) -> tuple[np.ndarray, float]:
        """Put a column and a quoted value on one numeric scale."""
        if column.levels is not None and operator not in ("==", "!="):
            if column.unreadable and column.notice:
                raise InputError(column.notice.code, column.notice.message, self.field)
            refuse(self.field, f"Text such as {quote(text)} has no order. Use ==, != or `in`.")
        return self._stored(column), self.value_named(column, text)

    def _stored(self, column: Column) -> np.ndarray:
        """Return a column's stored values on the rows (codes, for text), with NaN where missing."""
        return np.where(column.missing_in(self.rows), np.nan, selected(column.values, self.rows))

    def value_named(self, column: Column, text: str) -> float:
        """Return the stored value that a text means in a column: a level, a label, a date or a
        number.
        """
        if column.levels is not None:
            if (code := column.levels.index(text).as_py()) >= 0 or self.new_rows:
                return float(code)
            # A misspelt label would silently select no rows, or all of them.
            advice = suggestion(text, column.levels[:1000].to_pylist(), "values")
            refuse(self.field, f"No row holds {quote(text)} in that column. {advice}")
        labelled = [value for value, label in column.value_labels.items() if label == text]
        if len(labelled) == 1:
            return labelled[0]
        if column.type == "boolean" and text.lower() in ("true", "false", "t", "f"):
            return float(text[0] in "tT")
        try:
            if column.period and "-" in text[1:]:
                return period_count(date.fromisoformat(text), column.period)
            if column.type != "date":
                return float(text)
            moment = datetime.fromisoformat(text)
            return moment.replace(tzinfo=moment.tzinfo or column.tzinfo).timestamp()
        except ValueError:
            dated = column.type == "date" or column.period
            advice = "Write a date as '2024-01-31'." if dated else _as_days(text)
            if column.value_labels:
                advice += " " + suggestion(text, column.value_labels.values(), "labels")
            refuse(self.field, f"{quote(text)} is not one value of that column. {advice}")

    def _on_shared_levels(self, first: Any, second: Any) -> tuple[np.ndarray, np.ndarray]:
        """Recode two text columns so that equal texts have equal numbers."""
        import pyarrow.compute as pc

        recoded = pc.index_in(second.levels, first.levels).fill_null(-2).to_numpy()
        own = np.append(np.arange(len(first.levels)), np.nan)
        return own[first.values[self.rows]], np.append(recoded, np.nan)[second.values[self.rows]]

    def _among(self, subject: Node, members: tuple[Node, ...]) -> np.ndarray:
        """Evaluate `subject in (...)` to 1, 0 or NaN. Members are texts, numbers or ranges a:b."""
        found = np.zeros(len(self.rows))
        texts = [str(member[0]) for member in members if _is_text(member)]
        if texts:
            if (column := self.column(subject)) is None:
                refuse(self.field, "Only a column can be compared with a list of quoted text.")
            stored = self._stored(column)
            wanted = [self.value_named(column, text) for text in texts]
            found = _unless_missing(np.isin(stored, wanted), stored)
        if texts and len(texts) == len(members):
            return found
        values = self.numbers(subject)
        numbers = [m for m in members if isinstance(m, Constant) and not _is_text(m)]
        hit = np.isin(values, [m.value for m in numbers if not _is_long(m)])
        for member in members:
            if _is_long(member):
                hit |= self._beyond(subject, member) == 0
            elif isinstance(member, Call) and any(map(_is_long, member.arguments)):
                low, high = sorted(member.arguments, key=lambda end: end.exact or end.value)
                hit |= self._compare(">=", subject, low) + self._compare("<=", subject, high) == 2
            elif isinstance(member, Call):
                low, high = sorted(end.value for end in member.arguments)
                hit |= (values >= low) & (values <= high) & ((values - low) % 1 == 0)
        return _unless_missing(np.maximum(found, hit), values)


def _both(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the logical and of two conditions, in which false and unknown is false."""
    return np.where((first == 0) | (second == 0), 0.0, first * second)


def _as_days(text: str) -> str:
    """Advice for text that was compared with numbers, which may be dates without their format."""
    try:
        day = date.fromisoformat(text[:10])
    except ValueError:
        return "Give a number."
    excel, stata = ((day - origin).days for origin in (date(1899, 12, 30), date(1960, 1, 1)))
    return (
        f"The column holds numbers, not dates. If they are Excel's day numbers, write {excel} for "
        f"that day, or format the cells as dates. In Stata and SAS that day is {stata}. "
        f"Stata counts its month as {period_count(day, 'month') // 1:.0f}, and its quarter as "
        f"{period_count(day, 'quarter') // 1:.0f}."
    )


def _is_long(node: Node) -> bool:
    """Whether a node is an integer constant with more digits than a float holds."""
    return isinstance(node, Constant) and node.exact is not None


def _is_text(node: Node) -> bool:
    """Whether a node is a quoted text."""
    return isinstance(node, Constant) and isinstance(node.value, str)
