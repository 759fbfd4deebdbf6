"""What a design took from its data, so that new rows can be coded in the same way."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.engine.data import Labels, Table
from quantinfer.engine.data.messages import quote, suggestion
from quantinfer.engine.formula import factors
from quantinfer.engine.formula.coding import Block, code_terms
from quantinfer.engine.formula.evaluation import Constants, Scope
from quantinfer.engine.formula.sample import Selection
from quantinfer.engine.formula.terms import Formula


class CodedRows(NamedTuple):
    """The rows of a table that have every value that the regressors need."""

    rows: np.ndarray
    x: np.ndarray  # (rows, terms)
    effects: dict[str, np.ndarray]  # each fixed effect's positions among its levels


class _NewRows(Selection):
    """A selection of rows to predict for, which need not hold every label that a formula names."""

    def scope(self, field: str) -> Scope:
        return super().scope(field)._replace(new_rows=True)


class Recipe(NamedTuple):
    """All that is needed to code new rows as a design coded its own: levels, knots and centres.

    `terms` are the formula's columns that the design kept.
    """

    formula: Formula
    columns: list[str]  # those that the formula reads, as the data spell and order them
    terms: list[str]
    # Each categorical factor's levels, and the position of its reference.
    levels: dict[str, tuple[list[str], int]]
    effects: dict[str, list[str]]
    constants: Constants

    def selection(self, table: Table, limits: Limits) -> Selection:
        """Begin a selection of new rows, with the design's own constants."""
        selection = _NewRows(ModelSpec(method="new rows"), table, limits)
        selection.constants.update(self.constants)
        return selection

    def code(self, table: Table, limits: Limits, *, with_effects: bool = True) -> CodedRows:
        """Code rows that need not have the outcome. A level that the design lacks is an error."""
        formula, selection = self.formula, self.selection(table, limits)
        numbers = {
            factor.name: factors.columns(factor, selection)
            for factor in formula.factors
            if factor.name not in self.levels
        }
        columns = {
            factor.name: factors.categories(factor, selection).column
            for factor in formula.factors
            if factor.name in self.levels
        }
        effect_columns = factors.fixed_effects(formula, selection) if with_effects else {}
        # New rows may all be incomplete, which would be a fault in the data of a fit.
        with suppress(InputError):
            selection.drop_incomplete()
        rows = np.flatnonzero(selection.keep)

        categories = {
            name: (recoded(name, columns[name].labels(rows), levels), reference)
            for name, (levels, reference) in self.levels.items()
        }
        has_constant = formula.intercept or bool(formula.fixed_effects)
        kept = {name: values[rows] for name, values in numbers.items()}
        x = np.empty((rows.size, len(self.terms)))
        places = {term: j for j, term in enumerate(self.terms)}
        blocks = [Block(()), *code_terms(formula.terms, kept, categories, has_constant)]
        width = sum(block.width for block in blocks[1:])
        limits.enforce("max_terms", width, "The model has {} columns", "formula")
        for block in blocks:
            for term, values in zip(block.names(), block.columns(slice(None)), strict=True):
                if term in places:
                    x[:, places.pop(term)] = values
        if places:
            raise InputError("invalid_result", f"The formula has no term {quote(min(places))}.")
        effects = {
            name: recoded(name, factors.combined(parts, rows), self.effects[name]).codes
            for name, parts in effect_columns.items()
        }
        return CodedRows(rows, x, effects)


def recoded(name: str, labels: Labels, levels: list[str]) -> Labels:
    """Renumber new rows' labels by the `levels` of the fit, and refuse a level that it lacked."""
    places = {level: code for code, level in enumerate(levels)}
    if new := [label for label in labels.names if label not in places]:
        advice = suggestion(new[0], levels[:1000], "levels")
        message = f"{quote(name)} had no level {quote(new[0])} in the data of the fit. {advice}"
        raise InputError("unknown_level", message, "data")
    return Labels(
        np.array([places[label] for label in labels.names], np.intp)[labels.codes], levels
    )
