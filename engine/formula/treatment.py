"""Which rows are treated."""

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.column import Column
from quantinfer.engine.data.messages import listing, quote
from quantinfer.engine.formula.evaluation import Scope
from quantinfer.engine.formula.roles import expression, is_expression

_TREATED = {"1", "true", "yes", "y", "t", "treat", "treated", "treatment", "intervention"}
_UNTREATED = {
    *("0", "false", "no", "n", "c", "none", "control", "ctrl", "comparison", "placebo"),
    *("untreated", "not treated", "no treatment"),
}


def treatment_column(text: str, scope: Scope, limits: Limits) -> Column:
    """The column that `text` names, or the condition that it states, such as arm == 'small'."""
    table = scope.table
    if not is_expression(text, table):
        return table.data[table.resolve(text, "treatment")]
    values = np.full(table.n_rows, np.nan)
    values[scope.rows] = scope.condition(expression(text, "treatment", limits))
    return Column("boolean", values)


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
    words = [label.casefold() for label in names]
    votes = [(word in _TREATED) - (word in _UNTREATED) for word in words]
    if column.levels is None and not column.value_labels:
        # Coded 1 and 2, the 1 does not mean yes.
        votes = [0, int(names == ["-1", "1"])]
    chosen = int(votes[1] >= votes[0])
    if votes[0] == votes[1]:
        message = (
            f"In {quote(name)}, {quote(names[1])} was taken as treated and {quote(names[0])} as "
            "untreated. To choose, give `treatment` as a condition, such as arm == 'a'."
        )
        warnings.append(Notice(code="treated_label_assumed", message=message))
    return codes == chosen, names[chosen]
