"""From a spec and a table to the arrays that the solver takes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.api_schemas.specs.estimators import EstimatorSpec
from quantinfer.engine.data.column import Labels, renumber, spell
from quantinfer.engine.data.messages import count, listing, quote, suggestion
from quantinfer.engine.data.table import Table
from quantinfer.engine.formula import factors
from quantinfer.engine.formula.arms import Coding, with_untreated_reference
from quantinfer.engine.formula.bases import basis_of
from quantinfer.engine.formula.batches import BatchedTable
from quantinfer.engine.formula.coding import Block, Part, code_terms
from quantinfer.engine.formula.collinearity import redundant_columns
from quantinfer.engine.formula.dimensions import is_nested
from quantinfer.engine.formula.expression import refuse
from quantinfer.engine.formula.jitter import jittered
from quantinfer.engine.formula.recipe import Recipe
from quantinfer.engine.formula.sample import Sample, Selection
from quantinfer.engine.formula.spellings import factors_of, terms_named
from quantinfer.engine.formula.terms import Formula, instrument_pointer, parse_formula

# Few enough that their part of the matrix stays in cache while each column is written.
_ROWS_PER_FILL = 2**13


class Setting(NamedTuple):
    """What an estimator of several steps reads besides the outcome and the design matrix."""

    options: EstimatorSpec
    term: str | None  # the endogenous term, or the treatment to reweight by
    auxiliary: (
        np.ndarray
    )  # (n, k): the instruments, the propensity's terms, or the censoring points
    names: list[str]  # of the auxiliary columns

    @property
    def instruments(self) -> np.ndarray:
        """The excluded instruments (n, k), if the estimator is instrumental."""
        return self.auxiliary

    @property
    def propensity_terms(self) -> np.ndarray:
        """The regressors (n, k) of the propensity score's logit, if the estimator is reweighted."""
        return self.auxiliary

    @property
    def censoring_points(self) -> np.ndarray:
        """Each row's censoring points, if the estimator is censored."""
        return self.auxiliary

    def take(self, rows: np.ndarray | slice) -> "Setting":
        """Keep some rows."""
        return self._replace(auxiliary=self.auxiliary[rows])


@dataclass(frozen=True, eq=False)
class Design(Sample):
    """A sample with its outcome and a design matrix of full rank.

    `groups` codes the largest fixed effect, which takes the intercept's place. The first
    `n_reported` terms are the formula's; the rest are the dummies of other fixed effects.
    """

    y: np.ndarray
    x: np.ndarray
    terms: list[str]
    n_reported: int
    groups: np.ndarray | None
    group_labels: list[str] | None
    # The formula's terms before any was removed, and why some of them cannot be tested.
    written_terms: list[str]
    unidentified: dict[str, str]
    recipe: Recipe
    # The codes of every fixed effect, and of each factor that is a term alone, with its columns.
    effects: list[np.ndarray]
    factors: list[tuple[np.ndarray, list[int]]]
    # The words for the values of numeric regressors, where the data file has any.
    value_labels: Mapping[str, Mapping[float, str]]
    setting: Setting | None = None
    # With `jitter`, the share of the rows that had the outcome's commonest value.
    jittered_mass: float = 0.0

    @property
    def n_groups(self) -> int:
        """The number of levels of the absorbed fixed effect, or 0."""
        return 0 if self.group_labels is None else len(self.group_labels)

    @property
    def n_parameters(self) -> int:
        """The number of coefficients, with the absorbed fixed effects."""
        return len(self.terms) + self.n_groups

    def target_index(self, target: str | None) -> int:
        """The column of the term under test: by default, the first after the intercept."""
        if target is None:
            target = next((term for term in self.written_terms if term != "Intercept"), None)
            self._warn_of_other_levels(target or "")
            self._warn_of_other_columns()
        if target is None:
            message = "The formula has no term to test. Add a regressor: y ~ d."
            raise InputError("no_target", message, "formula")
        return self.term_index(target, "target")

    def _warn_of_other_levels(self, term: str) -> None:
        """Warn if the default target is one dummy of a factor that has several."""
        for name, (levels, reference) in self.recipe.levels.items():
            terms = [f"{name}[T.{level}]" for level in levels]
            if len(levels) > 2 and term in terms:
                others = [each for each in terms if each != term and each in self.written_terms]
                message = (
                    f"{quote(name)} has {len(levels):,} levels, and only {quote(term)} is tested, "
                    f"against {quote(levels[reference])}. To test another, name it in `target`: "
                    f"{listing(others)}."
                )
                if (
                    notice := Notice(code="one_level_tested", message=message)
                ) not in self.warnings:
                    self.warnings.append(notice)

    def first_basis(self) -> list[str]:
        """Return the columns of the first term, if it is a spline or polynomial with several."""
        terms = self.recipe.formula.terms
        if not terms or not any(basis_of(factor.node) for factor in terms[0]):
            return []
        found = [term for term, own in self.recipe.term_factors().items() if own == terms[0]]
        return found if len(found) > 1 else []

    def _warn_of_other_columns(self) -> None:
        """Warn that the default target is only the first column of a basis, if it is."""
        if columns := self.first_basis():
            message = (
                f"Only {quote(columns[0])} is tested, one of its term's {len(columns)} columns, "
                "which says little of the regressor's effect. A two-sided test of no effect by "
                "fit, wild_bootstrap or subsampling takes them all. If this one is meant, name it "
                "in `target`."
            )
            if (notice := Notice(code="one_column_tested", message=message)) not in self.warnings:
                self.warnings.append(notice)

    def coding(self, arm: int | None = None) -> Coding:
        """Describe the coding. `arm` is the column whose higher value is treated, if one is."""
        treated = self.treated_arm
        if treated is None and arm is not None:
            treated = self.arm_name(arm)
        return Coding(self.recipe.references, treated)

    def arm_name(self, index: int) -> str:
        """Name the rows at a column's higher value: "arm = drug", or "d = 1"."""
        term, highest = self.terms[index], float(self.x[:, index].max())
        for name, (levels, _) in self.recipe.levels.items():
            for level in levels:
                if term in (f"{name}[T.{level}]", f"{name}[{level}]"):
                    return f"{name} = {level}"
        return f"{term} = {self.value_labels.get(term, {}).get(highest) or spell(highest)}"

    def is_reference(self, name: str) -> bool:
        """Whether a name is that of a reference level, or of a product with one."""
        if "[" not in name or terms_named(name, self.written_terms):
            return False
        references, absent = self.recipe.references, []
        for term in self.written_terms:
            parts = factors_of(term)
            for at, (factor, level) in enumerate(parts):
                if level.startswith("[T.") and factor in references:
                    swapped = [*parts[:at], (factor, f"[T.{references[factor]}]"), *parts[at + 1 :]]
                    absent.append(":".join(map("".join, swapped)))
        return bool(terms_named(name, absent))

    def term_index(self, name: str, field: str) -> int:
        """Return the column of a term that the spec names in `field`, if it is identified."""
        found = terms_named(name, self.written_terms)
        if not found:
            advice = suggestion(name, self.written_terms, "terms")
            if self.is_reference(name):
                advice = (
                    "That is the reference level, which the others are compared with. To choose "
                    "another, write C(g, ref='b')."
                )
            raise InputError(
                "unknown_term", f"The model has no term {quote(name)}. {advice}", field
            )
        if len(found) > 1:
            message = f"{quote(name)} could mean {listing(found)}. Name one of them."
            raise InputError("ambiguous_term", message, field)
        if found[0] in self.unidentified:
            message = (
                f"The effect of {quote(found[0])} is not identified: {self.unidentified[found[0]]}"
                " in the rows in use. Remove what it is collinear with, or test another term."
            )
            raise InputError("unidentified_target", message, field)
        return self.terms.index(found[0])

    def take(self, rows: np.ndarray | slice) -> Self:
        """Keep some rows and all columns, which need not then have full rank."""
        codes, names = None, None
        if self.groups is not None and self.group_labels is not None:
            codes, names = Labels(self.groups, self.group_labels).take(rows)
        sample = super().take(rows)
        return replace(
            sample,
            y=self.y[rows],
            x=self.x[rows],
            groups=codes,
            group_labels=names,
            effects=[renumber(each[rows])[1] for each in self.effects],
            factors=[(renumber(each[rows])[1], columns) for each, columns in self.factors],
            setting=self.setting and self.setting.take(rows),
        )


def build_design(
    spec: ModelSpec,
    table: Table | None,
    limits: Limits,
    *,
    labels: Mapping[str, str] | None = None,
    numbers: Mapping[str, str] | None = None,
    treatment: str | None = None,
    absorb: bool = True,
) -> Design:
    """Build the design of `spec.formula` on the complete rows that `spec.where` selects.

    `labels` and `numbers` map further spec fields to their columns, which follow the same rows.
    They and `treatment` default to those that the spec declares.
    Without `absorb`, every fixed effect becomes dummies beside an intercept.
    """
    alone = partial(_build_alone, spec, table, limits, labels, numbers, treatment, absorb)
    if not isinstance(table, BatchedTable) or labels or numbers or treatment:
        return alone()
    return table.design(spec, limits, alone)


def _build_alone(
    spec: ModelSpec,
    table: Table | None,
    limits: Limits,
    labels: Mapping[str, str] | None,
    numbers: Mapping[str, str] | None,
    treatment: str | None,
    absorb: bool,
) -> Design:
    """Build one table's design. A new check of numeric values belongs in `batches` too."""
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
    absorb: bool,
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
    if effects and absorb:
        absorbed = effects.pop(max(effects, key=lambda name: len(effects[name].names)))
    blocks, excluded = _formula_blocks(formula, values, order, categories, absorbed is not None)
    effects = {
        n: each
        for n, each in effects.items()
        if not (absorbed and is_nested(absorbed.codes, each.codes))
    }
    dummies = [Block((Part(f"C({name})", levels, 0),)) for name, levels in effects.items()]
    matrix = _fill(blocks, dummies, len(order), limits)
    kept, unidentified = _full_rank(matrix, absorbed, bool(effect_columns), selection)
    reported = [matrix.names[j] for j in kept if j < matrix.n_written]
    own = [factor.name for factor in formula.factors if factor.name in categories]
    levels = {name: (categories[name][0].names, categories[name][1]) for name in own}
    setting = None
    if formula.instruments:
        assert isinstance(spec, EstimatorSpec)
        instruments = _fill(excluded, [], len(order), limits)
        setting = Setting(spec, _endogenous(blocks), instruments.x, instruments.names)
    read = {selection.table.resolve(name, "formula") for name in formula.columns}
    columns = [name for name in selection.table.data if name in read]
    return Design(
        **vars(sample),
        y=jittered(y[order]) if spec.jitter else y[order],
        x=matrix.x if len(kept) == len(matrix.names) else matrix.x.take(kept, axis=1),
        terms=[matrix.names[j] for j in kept],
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
    )


class _Matrix(NamedTuple):
    """A design matrix before collinear columns go. The first `n_written` are the
    formula's terms.
    """

    x: np.ndarray
    names: list[str]
    n_written: int
    is_dummy: list[bool]
    # The intercept, or the dummy that stands in for it in a factor that has all its levels.
    constant: int | None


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


def _fill(blocks: list[Block], dummies: list[Block], n_rows: int, limits: Limits) -> _Matrix:
    """Write the blocks of the terms, then the fixed effects' dummies, into a matrix
    within limits.
    """
    width = sum(block.width for block in (*blocks, *dummies))
    what = "The model has {} columns (only the largest set of fixed effects is absorbed)"
    limits.enforce("max_terms", width, what, "formula")
    limits.enforce("max_cells", width * n_rows, "The design matrix has {} cells", "formula")
    x = np.empty((n_rows, width))
    names: list[str] = []
    is_dummy: list[bool] = []
    constant = None
    for block in (*blocks, *dummies):
        if constant is None and block.spans_constant:
            constant = len(names)
        names += block.names()
        is_dummy += [block.is_categorical] * (len(names) - len(is_dummy))
    for start in range(0, n_rows, _ROWS_PER_FILL):
        rows = slice(start, start + _ROWS_PER_FILL)
        columns = (column for block in (*blocks, *dummies) for column in block.columns(rows))
        for j, column in enumerate(columns):
            x[rows, j] = column
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        refuse("formula", f"Two terms would both be called {quote(twice)}. Rename the column.")
    return _Matrix(x, names, sum(block.width for block in blocks), is_dummy, constant)


def _full_rank(
    matrix: _Matrix, absorbed: Labels | None, has_effects: bool, selection: Selection
) -> tuple[list[int], dict[str, str]]:
    """Choose columns that give the design full rank, and warn of the terms that are removed.

    Returns their positions, and for each term whose effect is not identified, the reason.
    """
    x, names, n_written, is_dummy, constant = matrix
    # Fixed effects come first, so that a regressor that they span is the one to go.
    order = [j for j in (*range(n_written, len(names)), *range(n_written)) if j != constant]
    groups = absorbed.codes if absorbed else None
    redundant = redundant_columns(x, order, groups, has_effects or constant is not None)
    kept = [j for j in range(len(names)) if j not in redundant]
    n_groups = len(absorbed.names) if absorbed else 0
    if len(kept) + n_groups >= len(x):
        message = (
            f"The model has {count(len(names) + n_groups, 'coefficient')} and only "
            f"{count(len(x), 'complete row')}. It needs more rows than coefficients: remove "
            "terms or add data."
        )
        raise InputError("too_few_rows", message, "formula")
    removed, entangled = {}, {}
    for j, earlier in redundant.items():
        if j >= n_written:
            continue
        partners = [k for k in earlier if k < n_written]
        if partners:
            reason = f"it is collinear with {listing([names[k] for k in partners])}"
        elif has_effects and np.ptp(x[:, j]) > 0:
            reason = "it is collinear with the fixed effects"
        else:
            reason = "it does not vary"
        removed[names[j]] = reason
        # Dropping a mere copy of a term leaves that term's meaning alone. Dropping any other
        # column of a combination changes what the remaining coefficients measure.
        if (
            not is_dummy[j]
            and len(earlier) == 1
            and redundant_columns(x, [*earlier, j], None, True)
        ):
            continue
        if constant is not None and is_dummy[constant] and any(is_dummy[k] for k in partners):
            partners.append(constant)
        for k in partners:
            others = [names[i] for i in (j, *partners) if i != k]
            entangled[names[k]] = f"it is collinear with {listing(others)}"
    if removed:
        shown = "; ".join(f"{quote(name)} ({why})" for name, why in list(removed.items())[:10])
        message = f"Removed {count(len(removed), 'term')} that the data cannot estimate: {shown}."
        if any(k < n_written for earlier in redundant.values() for k in earlier):
            message += " The terms that remain take up their effects."
        selection.warn("collinear_terms_removed", message)
    if not kept and not n_groups:
        refuse("formula", "Every regressor is zero in the rows in use. Add an intercept.")
    return kept, entangled | removed
