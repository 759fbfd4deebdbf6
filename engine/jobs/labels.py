"""What a result says of its data: the columns' descriptions, and how they were coded."""

import re

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.base import BaseSpec
from quantinfer.engine.data import Table
from quantinfer.engine.formula.arms import Coding
from quantinfer.engine.formula.terms import parse_formula

_ROLES = ("cluster", "weights", "treatment")


def labels_in_use(spec: BaseSpec, table: Table | None, limits: Limits) -> dict[str, str]:
    """Key each by the name as the spec spells it, which is how its terms are spelt."""
    if table is None or not (labels := table.labels):
        return {}
    formula = getattr(spec, "formula", None)
    names = list(parse_formula(formula, table, limits).columns) if formula else []
    for text in filter(None, (getattr(spec, role, None) for role in _ROLES)):
        names += [text, *(word.strip("`") for word in re.findall(r"`[^`]+`|[\w.]+", text))]
    columns = {name: found[0] for name in names if len(found := table.matches(name)) == 1}
    return {name: labels[column] for name, column in columns.items() if column in labels}


def coding_of(inputs: object) -> Coding:
    """Return the `coding` of a method's inputs. Those of a simulation have none."""
    return getattr(inputs, "coding", Coding({}))
