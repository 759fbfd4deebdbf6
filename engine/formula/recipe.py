"""What a design took from its data, so that new rows can be coded in the same way."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.engine.data import Column, Labels, Table
from quantinfer.engine.data.messages import quote, suggestion
from quantinfer.engine.formula import factors
from quantinfer.engine.formula.bases import basis_of
from quantinfer.engine.formula.coding import Block, code_terms
from quantinfer.engine.formula.evaluation import Constants, Scope
from quantinfer.engine.formula.expression import column_names
from quantinfer.engine.formula.sample import Selection
from quantinfer.engine.formula.terms import Factor, Formula


class CodedRows(NamedTuple):
    """The rows of a table that have every value that the regressors need."""

    rows: np.ndarray
    x: np.ndarray  # (rows, terms)
    effects: dict[str, np.ndarray]  # each fixed effect's positions among its levels


class _NewRows(Selection):
    """A selection of rows to predict for, which need not hold every label that a formula names."""

    def scope(self, field: str) -> Scope:
        """Return a scope in which a label that no row holds is not an error."""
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

    @property
    def references(self) -> dict[str, str]:
        """Each categorical factor's reference level."""
        return {name: levels[reference] for name, (levels, reference) in self.levels.items()}

    def term_factors(self) -> dict[str, tuple[Factor, ...]]:
        """Map each of the formula's columns, kept or not, to the factors whose product it is."""
        formula, named = self.formula, {factor.name: factor for factor in self.formula.factors}
        numbers = {
            name: np.empty((0, factors.width(factor)) if basis_of(factor.node) else 0)
            for name, factor in named.items()
            if name not in self.levels
        }
        categories = {
            name: (Labels(np.empty(0, np.intp), levels), reference)
            for name, (levels, reference) in self.levels.items()
        }
        has_constant = formula.intercept or bool(formula.fixed_effects)
        return {
            term: tuple(named[part.name] for part in block.parts)
            for block in code_terms(formula.terms, numbers, categories, has_constant)
            for term in block.names()
        }

    def term_columns(self) -> dict[str, set[str]]:
        """Map each of the formula's columns to those of the data that it is made from."""
        header = Table({name: Column("number", np.empty(0)) for name in self.columns})
        return {
            term: {header.resolve(name, "formula") for f in own for name in column_names(f.node)}
            for term, own in self.term_factors().items()
        }

    def selection(self, table: Table, limits: Limits) -> Selection:
        """Begin a selection of new rows, with the design's own constants."""
        selection = _NewRows(ModelSpec(method="new rows"), table, limits)
        selection.constants.update(self.constants)
        return selection

    def code(self, table: Table, limits: Limits, *, with_effects: bool = True) -> CodedRows:
        """Code rows that need not have the outcome, and whose fixed effects the design has.

        A level of a regressor that the design lacks is an error.
        """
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
        # The fit may have dropped a level's rows, as singletons or as incomplete. If no level is
        # known, the column is more likely spelt another way, which `recoded` refuses.
        known = np.ones(rows.size, bool)
        for name, parts in effect_columns.items():
            labels, levels = factors.combined(parts, rows), set(self.effects[name])
            known &= np.array([label in levels for label in labels.names], bool)[labels.codes]
        rows = rows[known] if known.any() else rows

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
