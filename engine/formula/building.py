"""From a spec and a table to a design."""

from collections.abc import Mapping
from functools import partial
from typing import Literal

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.api_schemas.specs.estimators import EstimatorSpec
from quantinfer.engine.data.column import Labels
from quantinfer.engine.data.messages import listing
from quantinfer.engine.data.table import Table
from quantinfer.engine.formula import factors
from quantinfer.engine.formula.arms import with_untreated_reference
from quantinfer.engine.formula.batches import BatchedTable
from quantinfer.engine.formula.coding import Block, Part, code_terms
from quantinfer.engine.formula.design import Design, Setting
from quantinfer.engine.formula.dimensions import is_nested
from quantinfer.engine.formula.expression import refuse
from quantinfer.engine.formula.jitter import jittered
from quantinfer.engine.formula.matrix import fill, full_rank, sparse_dummies
from quantinfer.engine.formula.recipe import Recipe
from quantinfer.engine.formula.sample import Selection
from quantinfer.engine.formula.terms import Formula, instrument_pointer, parse_formula

Absorb = Literal["none", "largest", "all"]
# Dummies that fill fewer cells than this are quicker as columns.
SPARSE_CELLS = 2**19
_TOO_MANY_LEVELS = (
    "Exact quantile regression takes fewer fixed effects than the estimators rif and moments do. "
    "Beside the largest set, the model has {} of them"
)


def build_design(
    spec: ModelSpec,
    table: Table | None,
    limits: Limits,
    *,
    labels: Mapping[str, str] | None = None,
    numbers: Mapping[str, str] | None = None,
    treatment: str | None = None,
    absorb: Absorb = "largest",
) -> Design:
    """Build the design of `spec.formula` on the complete rows that `spec.where` selects.

    `labels` and `numbers` map further spec fields to their columns, which follow the same rows.
    They and `treatment` default to those that the spec declares.

    `absorb` says which fixed effects need no columns. With "none", each becomes dummies beside an
    intercept. With "all", the caller must allow for the design's `dummies`.
    """
    alone = partial(_build_alone, spec, table, limits, labels, numbers, treatment, absorb)
    if not isinstance(table, BatchedTable) or labels or numbers or treatment:
        return alone()

    def parsed(formula: Formula, own: ModelSpec, stack: Table) -> Design:
        """Build the design of the whole batch."""
        return _design(formula, Selection(own, stack, limits), None, None, None, absorb)

    return table.design(spec, alone, parsed)


def _build_alone(
    spec: ModelSpec,
    table: Table | None,
    limits: Limits,
    labels: Mapping[str, str] | None,
    numbers: Mapping[str, str] | None,
    treatment: str | None,
    absorb: Absorb,
) -> Design:
    """Build one table's design."""
    selection = Selection(spec, table, limits)
    if spec.formula is None:
        refuse("formula", f"{spec.method} needs a formula, such as y ~ d + x.")
    pointer = instrument_pointer(spec.formula, selection.table, limits)
    if pointer:
        message = f"The terms after | were taken as fixed effects. {pointer}"
        selection.warn("instruments_as_fixed_effects", message)
    try:
        formula = parse_formula(spec.formula, selection.table, limits)
        return _design(formula, selection, labels, numbers, treatment, absorb)
    except InputError as fault:
        if not pointer:
            raise
        raise InputError(fault.code, f"{fault.message} {pointer}", fault.field) from None


def _design(
    formula: Formula,
    selection: Selection,
    labels: Mapping[str, str] | None,
    numbers: Mapping[str, str] | None,
    treatment: str | None,
    absorb: Absorb,
) -> Design:
    """Evaluate a parsed formula on the selected rows, and code it as a matrix of full rank."""
    spec, limits = selection.spec, selection.limits
    if formula.instruments and spec.why_no_instruments:
        message = f"The formula has instruments, and {spec.why_no_instruments}."
        raise InputError("invalid_spec", message, "formula")
    coded = dict.fromkeys(f for term in formula.terms + formula.instruments for f in term)
    n_factors = sum(map(factors.width, coded)) + sum(map(len, formula.fixed_effects))
    what = "The formula's factors have {} cells"
    limits.enforce("max_cells", n_factors * selection.table.n_rows, what, "formula")
    for name in formula.columns:
        selection.use(name, "formula")
    y = factors.outcome(formula.outcome, selection)
    values = {factor.name: factors.regressor(factor, selection) for factor in coded}
    effect_columns = factors.fixed_effects(formula, selection)
    selection.add_roles(labels, numbers, treatment)
    selection.drop_incomplete()
    # A singleton says nothing of a slope, but is a part of the population whose quantile rif takes.
    if effect_columns and not (spec.traits.marginal and not spec.traits.reweights_arms):
        _drop_singletons(effect_columns, selection)
    order = selection.canonical_order(y)
    sample = selection.sample(order)
    if isinstance(spec, EstimatorSpec) and spec.effect_on == "treated":
        values = {
            f.name: with_untreated_reference(f, values[f.name], selection, sample.source_rows)
            for f in coded
        }

    effects = {
        name: factors.combined(parts, sample.source_rows) for name, parts in effect_columns.items()
    }
    effect_levels = {name: levels.names for name, levels in effects.items()}
    categories = {
        name: value.labels(name, sample.source_rows)
        for name, value in values.items()
        if not isinstance(value, np.ndarray)
    }
    absorbed = None
    if effects and absorb != "none":
        absorbed = effects.pop(max(effects, key=lambda name: len(effects[name].names)))
    blocks, excluded = _formula_blocks(formula, values, order, categories, absorbed is not None)
    effects = {
        n: each
        for n, each in effects.items()
        if not (absorbed and is_nested(absorbed.codes, each.codes))
    }
    dummies = [Block((Part(f"C({name})", levels, 0),)) for name, levels in effects.items()]
    n_dummies, sparse = sum(block.width for block in dummies), None
    sparse_names: list[str] = []
    if absorb == "all" and absorbed and blocks and n_dummies * len(order) > SPARSE_CELLS:
        if spec.traits.minimises_check_loss:
            limits.enforce("max_terms", n_dummies, _TOO_MANY_LEVELS, "formula")
        sparse, sparse_names = sparse_dummies(absorbed, list(effects.values()), dummies)
    matrix = fill(blocks, [] if sparse else dummies, len(order), limits)
    kept, unidentified = full_rank(matrix, absorbed, sparse, bool(effect_columns), selection)
    reported = [matrix.names[j] for j in kept if j < matrix.n_written]
    own = [factor.name for factor in formula.factors if factor.name in categories]
    levels = {name: (categories[name][0].names, categories[name][1]) for name in own}
    setting = None
    if formula.instruments:
        assert isinstance(spec, EstimatorSpec)
        instruments = fill(excluded, [], len(order), limits)
        setting = Setting(spec, _endogenous(blocks), instruments.x, instruments.names)
    read = {selection.table.resolve(name, "formula") for name in formula.columns}
    columns = [name for name in selection.table.data if name in read]
    return Design(
        **vars(sample),
        y=jittered(y[order]) if spec.jitter else y[order],
        x=matrix.x if len(kept) == len(matrix.names) else matrix.x.take(kept, axis=1),
        terms=[matrix.names[j] for j in kept] + sparse_names,
        n_reported=len(reported),
        groups=absorbed.codes if absorbed else None,
        group_labels=absorbed.names if absorbed else None,
        written_terms=matrix.names[: matrix.n_written],
        unidentified=unidentified,
        recipe=Recipe(formula, columns, reported, levels, effect_levels, selection.constants),
        effects=[each.codes for each in (absorbed, *effects.values()) if each],
        factors=_factor_columns(blocks, reported),
        value_labels={
            factor.name: column.value_labels
            for factor in formula.factors
            if (column := selection.scope("formula").column(factor.node)) and column.value_labels
        },
        setting=setting,
        jittered_mass=np.unique(y, return_counts=True)[1].max() / y.size if spec.jitter else 0.0,
        dummies=sparse,
    )


def _factor_columns(blocks: list[Block], terms: list[str]) -> list[tuple[np.ndarray, list[int]]]:
    """For each factor that is a term alone, return its codes and the positions of its dummies."""
    places = {term: j for j, term in enumerate(terms)}
    return [
        (labels.codes, [places[name] for name in block.names() if name in places])
        for block in blocks
        if len(block.parts) == 1 and isinstance(labels := block.parts[0].values, Labels)
    ]


def _drop_singletons(effects: Mapping[str, list[factors.Categories]], selection: Selection) -> None:
    """Drop from the selection the rows that are alone in a level of any fixed effect."""
    rows = selection.rows[selection.keep]
    selection.drop_singletons(
        {name: factors.combined(parts, rows).codes for name, parts in effects.items()}
    )


def _formula_blocks(
    formula: Formula,
    values: Mapping[str, np.ndarray | factors.Categories],
    order: np.ndarray,
    categories: Mapping[str, tuple[Labels, int]],
    absorbed: bool,
) -> tuple[list[Block], list[Block]]:
    """Code the formula on the rows in `order`: the blocks of its terms, and of its instruments."""
    numbers = {name: v[order] for name, v in values.items() if isinstance(v, np.ndarray)}
    has_constant = formula.intercept or bool(formula.fixed_effects)
    blocks = code_terms(formula.terms, numbers, categories, has_constant)
    if not blocks and not has_constant:
        refuse("formula", "The formula has no terms. Add a regressor, or write y ~ 1.")
    every = code_terms(formula.terms + formula.instruments, numbers, categories, has_constant)
    return [Block(()), *blocks] if has_constant and not absorbed else blocks, every[len(blocks) :]


def _endogenous(blocks: list[Block]) -> str:
    """Name the endogenous term, the first after the intercept. It must have one column."""
    first, *others = next(block for block in blocks if block.parts).names() or ["Intercept"]
    if others or first == "Intercept":
        problem = f"has several columns ({listing([first, *others])})" if others else "is constant"
        refuse("formula", f"The endogenous term {problem}. It must be a number or have two levels.")
    return first
