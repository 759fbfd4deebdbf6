"""Which of two arms is the treated one, and how a result says so."""

from typing import NamedTuple

import numpy as np

from quantinfer.engine.formula.factors import Categories
from quantinfer.engine.formula.roles import treated_position
from quantinfer.engine.formula.sample import Selection
from quantinfer.engine.formula.spellings import terms_named
from quantinfer.engine.formula.terms import Factor


class Coding(NamedTuple):
    """What a reader must know of the data's coding in order to read the estimates."""

    references: dict[str, str]  # the level that each factor's dummies are compared with
    treated_arm: str | None = None  # such as "arm = drug"


def with_untreated_reference(
    factor: Factor, values: np.ndarray | Categories, selection: Selection, rows: np.ndarray
) -> np.ndarray | Categories:
    """Recode a factor of two labels if their words say that the first is the treated one.

    Its dummy is then 1 for `drug`, and not for `placebo`. A reference that the formula gives
    stands, and so does a level that `target` names.
    """
    if isinstance(values, Categories):
        column = values.column if values.reference is None else None
    else:
        column = selection.scope("formula").column(factor.node)
    if column is None or not (isinstance(values, Categories) or column.value_labels):
        return values
    names, target = column.labels(rows, declared_order=True).names, selection.spec.target or ""
    if len(names) != 2 or treated_position(names) != 0:
        return values
    if "[" in target and terms_named(target, [f"{factor.name}[T.{names[1]}]"]):
        return values
    return Categories(column, names[1])
