"""The `cluster`, `weights` or `treatment` of a job, where it is an expression and no column."""

import re
import unicodedata

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.column import Column, crossed, renumber, selected
from quantinfer.engine.data.messages import listing, quote
from quantinfer.engine.data.table import Table
from quantinfer.engine.formula.evaluation import Scope
from quantinfer.engine.formula.expression import Call, Node, column_names, refuse
from quantinfer.engine.formula.parser import parse
from quantinfer.engine.formula.tokens import split, tokenize

_OPERATOR = re.compile(r"[-+*/%^<>=!~&|:(]| in |^not | and | or ")
_MOST_PARTS = 8
_TREATED = {"1", "true", "yes", "y", "t", "treat", "treated", "treatment", "intervention"}
_UNTREATED = {
    *("0", "false", "no", "n", "c", "none", "control", "ctrl", "comparison", "placebo"),
    *("untreated", "not treated", "no treatment"),
}
# What word processors and phones put in place of the plain signs.
_PLAIN_SIGNS = str.maketrans("‘’ʼ`´“”„‐‑–—−", "'''''" + '"""' + "-----")


def is_expression(text: str, table: Table) -> bool:
    """Whether a field's text is an expression. A column's name is none, whatever signs it holds."""
    return not (table.matches(text) or table.matches(text.strip("`"))) and bool(
        _OPERATOR.search(text)
    )


def expression(text: str, field: str, limits: Limits) -> Node:
    """Read arithmetic or a condition, in which a:b is a product."""
    first, *others = _crossed_parts(text, field, limits, ":")
    for other in others:
        first = Call("*", (first, other))
    return first


def label_parts(text: str, field: str, limits: Limits) -> list[Node]:
    """Read the columns or expressions whose combinations are the labels: state:year."""
    if len(split(tokenize(text, field), "+", "*")) > 1:
        refuse(field, f"In `{field}`, write a:b for the combinations of two columns.")
    return _crossed_parts(text, field, limits, ":", "^")


def columns_read(text: str, field: str, table: Table) -> list[str]:
    """Name the columns behind a field that a design has already accepted."""
    if not is_expression(text, table):
        return [text]
    tokens = [token for token in tokenize(text, field) if token.kind in ("name", "quoted")]
    return [token.text for token in tokens if len(table.matches(token.text)) == 1]


def label_column(parts: list[Node], scope: Scope) -> Column:
    """Number the combinations on the scope's rows, in the order of their parts' labels."""
    columns = [scope.column(part) or _computed(part, scope) for part in parts]
    missing = np.logical_or.reduce([column.missing_in(scope.rows) for column in columns])
    rows, values = scope.rows[~missing], np.full(scope.table.n_rows, np.nan)
    labels = crossed([column.labels(rows) for column in columns])
    values[rows] = labels.codes
    return Column("number", values, value_labels=dict(enumerate(labels.names)))


def _computed(node: Node, scope: Scope) -> Column:
    """Evaluate an expression into a column of the table's length, missing outside the scope."""
    values, found = np.full(scope.table.n_rows, np.nan), scope.numbers(node)
    values[scope.rows] = np.where(np.isfinite(found), found, np.nan)
    return Column("number", values)


def _crossed_parts(text: str, field: str, limits: Limits, *signs: str) -> list[Node]:
    """Parse the expressions that `signs` separate in a field, as in state:year."""
    limits.enforce("max_formula_length", len(text), f"`{field}` has {{}} characters", field)
    tokens = tokenize(text, field)
    # In a condition, a colon makes a range: year %in% 2001:2005.
    ranged = any(token.text in ("in", "%in%") and token.kind != "quoted" for token in tokens)
    pieces = [tokens] if ranged else split(tokens, *signs)
    if len(pieces) > _MOST_PARTS:
        refuse(field, f"`{field}` may combine at most {_MOST_PARTS} columns.")
    parts = [parse(piece, field)[0] for piece in pieces]
    if not all(any(column_names(part)) for part in parts):
        refuse(field, f"Each part of `{field}` needs a column. Quote a name with backticks.")
    return parts


def treatment_column(text: str, scope: Scope, limits: Limits) -> Column:
    """The column that `text` names, or the condition that it states, such as arm == 'small'."""
    table = scope.table
    if not is_expression(text, table):
        return table.data[table.resolve(text, "treatment")]
    values = np.full(table.n_rows, np.nan)
    values[scope.rows] = scope.condition(expression(text, "treatment", limits))
    return Column("boolean", values)


def treated_position(labels: list[str]) -> int | None:
    """Return which of two labels means treated, or None if their words do not say."""
    first, second = (
        (word in _TREATED) - (word in _UNTREATED) for word in map(str.casefold, labels)
    )
    return None if first == second else int(second > first)


def treated_rows(
    name: str, column: Column, rows: np.ndarray, warnings: list[Notice]
) -> tuple[np.ndarray, str]:
    """Mark the treated among complete rows, and give the label that was taken to mean treated."""
    codes, names = column.labels(rows, declared_order=True)
    if len(names) != 2:
        message = (
            f"A treatment takes two values, and in the rows in use {quote(name)} takes "
            f"{len(names):,}: {listing(names)}. Check `where`, or give `treatment` as a condition, "
            "such as arm == 'a'."
        )
        raise InputError("invalid_treatment", message, "treatment")
    if (
        column.levels is None
        and column.values[rows[codes.argmin()]] == 0
        and not column.value_labels
    ):
        return codes == 1, names[1]
    if column.levels is None and not column.value_labels:
        # Coded 1 and 2, the 1 does not mean yes.
        chosen = 1 if names == ["-1", "1"] else None
    else:
        chosen = treated_position(names)
    if chosen is None:
        chosen = 1
        message = (
            f"In {quote(name)}, {quote(names[1])} was taken as treated and {quote(names[0])} as "
            "untreated. To choose, give `treatment` as a condition, such as arm == 'a'."
        )
        warnings.append(Notice(code="treated_label_assumed", message=message))
    return codes == chosen, names[chosen]


def similar_labels(name: str, column: Column, rows: np.ndarray) -> Notice | None:
    """Warn if two labels of a text column differ only in case, accents, spacing or
    leading zeros.
    """
    if column.type != "text":
        return None
    present, _ = renumber(selected(column.values, rows) + 1)
    first: dict[str, str] = {}
    for label in sorted(column.names(present[present > 0] - 1)):
        twin = first.setdefault(_folded(label), label)
        if twin != label:
            message = (
                f"Column {quote(name)} has labels that differ only in case, accents, spacing, "
                f"punctuation or leading zeros, such as {quote(twin)} and {quote(label)}. They "
                "were kept apart."
            )
            return Notice(code="similar_labels", message=message)
    return None


def _folded(label: str) -> str:
    """Reduce a label to a form without case, accents, extra spaces and leading zeros."""
    if not label.isascii() or "`" in label:
        letters = unicodedata.normalize("NFKD", label.translate(_PLAIN_SIGNS))
        # Only the accents of Latin, Greek and Cyrillic: in other scripts a mark makes a letter.
        label = "".join(letter for letter in letters if not "\u0300" <= letter <= "\u036f")
    return " ".join(label.casefold().split()).lstrip("0").rstrip(".")
