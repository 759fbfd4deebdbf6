"""The values of a formula's factors: numbers, or categories."""

from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.specs.estimators import CENSORING_FIELDS
from quantinfer.engine.data.column import (
    LARGEST_EXACT_INTEGER,
    Column,
    Labels,
    crossed,
    selected,
    spell,
)
from quantinfer.engine.data.messages import quote, suggestion
from quantinfer.engine.formula.bases import basis_of
from quantinfer.engine.formula.evaluation import Scope
from quantinfer.engine.formula.expression import Call, Node, column_names, refuse
from quantinfer.engine.formula.sample import Selection
from quantinfer.engine.formula.terms import Factor, Formula

_CONDITIONS = ("and", "or", "not", "in", "is.na")
# Text with more levels than this, most of them on one row each, is not a set of categories.
_MANY_LEVELS = 20


class Categories(NamedTuple):
    """A factor whose values are labels. The column spans all the table's rows."""

    column: Column
    reference: float | str | None = None

    def labels(self, name: str, rows: np.ndarray) -> tuple[Labels, int]:
        """The labels on some rows, and the code of the reference level."""
        labels = self.column.labels(rows, declared_order=True)
        wanted = self.reference
        if wanted is None:
            return labels, 0
        text = wanted if isinstance(wanted, str) else spell(wanted)
        if self.column.levels is None and not isinstance(wanted, str):
            hits = labels.codes[self.column.values[rows] == wanted]
            text = labels.names[hits[0]] if len(hits) else text
        if text not in labels.names:
            advice = suggestion(text, labels.names[:1000], "levels")
            refuse("formula", f"{quote(name)} has no level {quote(text)} in these rows. {advice}")
        return labels, labels.names.index(text)


def numbers(factor: Factor, selection: Selection) -> np.ndarray:
    """Evaluate a factor on the selected rows, and mark those where it has no value."""
    values = selection.scope("formula").numbers(factor.node)
    selection.require_finite(factor.name, values, column_names(factor.node))
    return values


def outcome(factor: Factor, selection: Selection) -> np.ndarray:
    """Evaluate the outcome. One that is infinite beyond a censoring point, as log(0) is, stays."""
    scope = selection.scope("formula")
    _refuse_categories(factor, scope)
    values, given = scope.numbers(factor.node), vars(selection.spec)
    checked = values
    for field, end in zip(CENSORING_FIELDS, (-np.inf, np.inf), strict=True):
        if given.get(field) is not None:
            checked = np.where(values == end, 0.0, checked)
    selection.require_finite(factor.name, checked, column_names(factor.node))
    return values


def _refuse_categories(outcome: Factor, scope: Scope) -> None:
    """Refuse an outcome that holds only words. A stray word among numbers has another remedy."""
    column = scope.column(outcome.node)
    if column is None or column.levels is None or column.unreadable or not len(column.levels):
        return
    if np.isnan(column.level_numbers).all():
        name, example = outcome.name, str(column.levels[0])
        spelt = name if name.isidentifier() else f"`{name}`"
        message = (
            f"The outcome {quote(name)} holds text, such as {quote(example)}, and must be a "
            "number. Choose another column, or make a 0/1 outcome of one category: "
            f"I({spelt} == {quote(example)})."
        )
        raise InputError("not_numeric", message, "formula")


def columns(factor: Factor, selection: Selection) -> np.ndarray:
    """Evaluate a numeric regressor, which has a second axis if it is a basis."""
    node = factor.node
    if (basis := basis_of(node)) is None:
        return numbers(factor, selection)
    assert isinstance(node, Call)
    values = selection.scope("formula").numbers(node.arguments[0])
    with np.errstate(all="ignore"):
        if node not in selection.constants:
            selection.constants[node] = basis.learn(values)
        found = basis.columns(values, selection.constants[node])
        selection.require_finite(factor.name, found.sum(axis=1), column_names(node))
    return found


def width(factor: Factor) -> int:
    """Count the columns of a numeric factor: one, or those of its basis."""
    basis = basis_of(factor.node)
    return 1 if basis is None else basis.width


def categories(factor: Factor, selection: Selection) -> Categories:
    """Take a factor's values as labels, whatever their type."""
    node, reference = factor.node, None
    while _is_factor_call(node):
        assert isinstance(node, Call)
        if reference is None and len(node.arguments) == 2:
            reference = node.arguments[1].value
        node = node.arguments[0]
    column = selection.scope("formula").column(node)
    if column is not None:
        name = next(column_names(node))
        selection.require(name, column)
        selection.warn_of_similar_labels(name, column)
        return Categories(column, reference)
    values = np.full(selection.table.n_rows, np.nan)
    values[selection.rows] = numbers(Factor(factor.name, node), selection)
    is_condition = isinstance(node, Call) and node.function in _CONDITIONS
    return Categories(Column("boolean" if is_condition else "number", values), reference)


def regressor(factor: Factor, selection: Selection) -> np.ndarray | Categories:
    """Evaluate a factor as what it is: C(x) and words are categories, and all else numbers."""
    column = selection.scope("formula").column(factor.node)
    if _is_factor_call(factor.node) or (column and _holds_words(factor, column, selection.rows)):
        return categories(factor, selection)
    values = columns(factor, selection)
    if column and _looks_coded(column, values):
        selection.warn(
            "codes_used_as_numbers",
            f"{quote(factor.name)} looks like codes, and entered the model as one number. For a "
            "dummy per value, put it inside C().",
        )
    return values


def _is_factor_call(node: Node) -> bool:
    """Whether a node is C(...)."""
    return isinstance(node, Call) and node.function == "C"


def _holds_words(factor: Factor, column: Column, rows: np.ndarray) -> bool:
    """Whether a text column is categories, and not numbers with a few stray words.

    The latter must not turn into dummies. Text that is mostly unique values is refused.
    """
    if column.levels is None or column.unreadable:
        return False
    sizes = np.bincount(selected(column.values, rows) + 1, minlength=len(column.level_numbers))[1:]
    numeric = ~np.isnan(column.level_numbers[:-1])
    n_levels = np.count_nonzero(sizes)
    if column.type == "category":
        # R makes a factor of a numeric column with one word in it. Others are meant as factors.
        n_words = np.count_nonzero(sizes[~numeric])
        return not (n_levels > _MANY_LEVELS and 0 < 2 * n_words < n_levels)
    if 2 * sizes[numeric].sum() >= sizes.sum() or 2 * np.count_nonzero(sizes[numeric]) > n_levels:
        return False
    if n_levels > _MANY_LEVELS and 2 * (sizes == 1).sum() > n_levels:
        example = column.names(np.flatnonzero(sizes * ~numeric)[:1])[0]
        message = (
            f"Column {quote(factor.name)} is text with {n_levels:,} different values, such as "
            f"{quote(example)}. If they are numbers, remove the units or signs around them. For "
            "a dummy per value, put it inside C()."
        )
        raise InputError("not_numeric", message, "formula")
    return True


def _looks_coded(column: Column, values: np.ndarray) -> bool:
    """Whether a numeric regressor looks like category codes: labelled values, or ids
    such as 007.
    """
    if column.type != "text" and not column.value_labels:
        return False
    distinct = np.unique(values[~np.isnan(values)]).tolist()
    if column.type == "text":
        # Text for its leading zeros, and not for its length as a time in nanoseconds is.
        short = [
            value for value in distinct if value.is_integer() and value < LARGEST_EXACT_INTEGER
        ]
        return len(distinct) == len(short) > 2
    return len(distinct) > 2 and all(value in column.value_labels for value in distinct)


def fixed_effects(formula: Formula, selection: Selection) -> dict[str, list[Categories]]:
    """Map the name of each set of fixed effects to the factors that it combines."""
    return {
        ":".join(factor.name for factor in term): [categories(f, selection) for f in term]
        for term in formula.fixed_effects
    }


def combined(parts: list[Categories], rows: np.ndarray) -> Labels:
    """Label some rows by the combination of these factors' levels."""
    return crossed([part.column.labels(rows) for part in parts])
