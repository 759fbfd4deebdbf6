"""What a result says of its data: the columns' descriptions, and how they were coded."""

import re

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.base import BaseSpec, ModelSpec
from quantinfer.engine.data import Table
from quantinfer.engine.formula.arms import Coding
from quantinfer.engine.formula.outcomes import single_formulas
from quantinfer.engine.formula.terms import parse_formula


def labels_in_use(spec: BaseSpec, table: Table | None, limits: Limits) -> dict[str, str]:
    """Return the data file's description of each column that a job names.

    Each is under the name as the spec spells it, which is how its terms are spelt.
    """
    if table is None or not table.labels or not isinstance(spec, ModelSpec):
        return {}
    labels = table.labels
    formulas = single_formulas(spec.formula, limits) if spec.formula else []
    names = [name for text in formulas for name in parse_formula(text, table, limits).columns]
    for text in filter(None, (spec.cluster, spec.weights, spec.treatment_column)):
        names += [text, *(word.strip("`") for word in re.findall(r"`[^`]+`|[\w.]+", text))]
    columns = {name: found[0] for name in names if len(found := table.matches(name)) == 1}
    return {name: labels[column] for name, column in columns.items() if column in labels}


def coding_of(inputs: object) -> Coding:
    """Return the `coding` of a method's inputs. Those of a simulation have none."""
    return getattr(inputs, "coding", Coding({}))
