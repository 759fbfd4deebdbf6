"""How the target lies across the clusters and periods."""

from contextlib import suppress
from itertools import chain
from typing import Literal, NamedTuple

import numpy as np

from quantinfer.api_schemas.advice import DesignKind
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.engine.data import Table
from quantinfer.engine.data.column import renumber
from quantinfer.engine.diagnostics import policies
from quantinfer.engine.diagnostics.clusters import cluster_values
from quantinfer.engine.diagnostics.identification import is_staggered
from quantinfer.engine.effects import EffectsRegression
from quantinfer.engine.estimators.by_cluster.least_squares import independent_columns
from quantinfer.engine.estimators.by_cluster.regressions import Regressions
from quantinfer.engine.formula import Design
from quantinfer.engine.formula.evaluation import Scope
from quantinfer.engine.formula.expression import column_names
from quantinfer.engine.formula.roles import treated_rows, treatment_column
from quantinfer.engine.inference.restrictions import resolve_restrictions
from quantinfer.engine.stats.groups import cluster_starts, is_dummy

_NONE = np.zeros(0, bool)
# What the fixed effects leave of a term is rounding below this share of its range.
_ROUNDING = 1e-7


class Layout(NamedTuple):
    """How the target lies across the clusters.

    Arrays have an entry per cluster. The treated are at the target's higher value.
    """

    target: str
    two_valued: bool
    retargeted: bool = False  # the target is a policy, and not the formula's first term
    sizes: np.ndarray | None = None
    varies: np.ndarray = _NONE
    identified: np.ndarray = _NONE
    treated: np.ndarray | None = None
    kind: DesignKind | None = None
    treatment: str | None = None  # the column or condition that marks the treated clusters
    two_arms: str | None = None  # the condition that leaves out further arms
    blocks: str | None = None  # the fixed effect that groups whole clusters
    two_way: bool = False  # the arrays are then of the dimension with fewer clusters
    instrumented: bool = False  # what varies an endogenous target then stands in for it
    columns: tuple[int, ...] = ()  # of the target: several, if it is a whole factor

    @property
    def identification(self) -> Literal["within", "between", "mixed"] | None:
        """Whether every cluster, none or some can estimate the effect alone; None with
        no clusters.
        """
        if self.sizes is None:
            return None
        if self.identified.all():
            return "within"
        return "mixed" if self.identified.any() else "between"


def survey(design: Design, table: Table, target: str | None, limits: Limits) -> Layout:
    """Find the target, the clusters in which it varies and is identified, and whether it is a
    policy.
    """
    columns = resolve_restrictions(design, [0.5], None, target, 0.0).tested
    first = columns[0]
    instrumented = bool(design.recipe.formula.instruments)
    index = first if target is not None or instrumented else _asked_about(design, first)
    values = design.x[:, index]
    high = values == values.max()
    two_valued = bool((high | (values == values.min())).all())
    layout = Layout(design.terms[index], two_valued, index != first, two_way=bool(design.two_way))
    layout = layout._replace(instrumented=instrumented, columns=(index,))
    if len(columns) > 1:
        two_valued = False
        name = target or ":".join(factor.name for factor in design.recipe.formula.terms[0])
        layout = layout._replace(target=name, two_valued=False, columns=tuple(columns))
    if design.clusters is None:
        return layout
    codes, n_clusters = design.clusters.codes, len(design.clusters.names)
    varies = np.isin(np.arange(n_clusters), cluster_values(design, values)[1])
    layout = layout._replace(
        sizes=np.bincount(codes), varies=varies, identified=varies & _identified(design, index)
    )
    if len(columns) > 1 and any(is_staggered(design, column) for column in columns):
        return layout._replace(kind="staggered_adoption")
    if not two_valued:
        return layout
    treated = policies.clusters_with(design, high)
    kind = (
        _kind(design, table, index, treated[codes]) if varies.any() and not instrumented else None
    )
    layout = layout._replace(treated=treated, kind=kind)
    if kind is None and varies.any():
        return layout
    return layout._replace(
        treatment=_treatment(design, table, treated[codes], limits),
        two_arms=_two_arms(design, layout.target),
        blocks=_blocks(design, table),
    )


def _asked_about(design: Design, first: int) -> int:
    """Return the column to advise on: the `first` term, or the policy in `y ~ treated * post`."""
    values = design.x[:, first]
    if not is_dummy(values):
        return first
    if design.clusters is None:
        return _interaction_with(design, first)
    # The first term is the treatment or the later periods, whichever was written first.
    for index in range(first, design.n_reported):
        column = design.x[:, index]
        if is_dummy(column) and not cluster_values(design, column)[1].size:
            found = policies.policy_terms(design, column == 1)
            if len(found) == 1 and first in (index, *found.values()):
                (chosen,) = found
                design.warnings.append(
                    policies.chosen_notice(design.terms[chosen], design.terms[index])
                )
                return chosen
    return first


def _interaction_with(design: Design, first: int) -> int:
    """Return the column that is the product of the `first` dummy and another, if just one is."""
    dummies = [j for j in range(first + 1, design.n_reported) if is_dummy(design.x[:, j])]
    products = policies.interactions(design, design.x[:, first] == 1, dummies)
    if len(products) != 1:
        return first
    (chosen,) = products
    design.warnings.append(policies.chosen_notice(design.terms[chosen], design.terms[first]))
    return chosen


def _identified(design: Design, index: int) -> np.ndarray:
    """Mark the clusters in which the target is no combination of the other columns."""
    assert design.clusters is not None
    count = len(design.clusters.names)
    starts, subsets = cluster_starts(design.clusters.codes, count), np.arange(count)[:, None]
    intercept = design.terms[0] == "Intercept"
    x, groups = design.x, design.groups
    if design.dummies is not None:
        x, groups = _net_within_clusters(design), None
    model = Regressions(x, design.y, None, groups, intercept, index, starts, subsets)
    return independent_columns(model)[:, index]


def _net_within_clusters(design: Design) -> np.ndarray:
    """Return the terms (n, p) net of fixed effects that each cluster has for itself."""
    assert design.clusters is not None
    clusters = design.clusters.codes.astype(np.int64)
    sets = [renumber(clusters * (int(codes.max()) + 1) + codes)[1] for codes in design.effects]
    net = EffectsRegression.on_sets(sets, np.ones(clusters.size)).fit(design.x.T).residuals.T
    return np.where(np.abs(net) > _ROUNDING * np.ptp(design.x, axis=0), net, 0.0)


def _kind(design: Design, table: Table, index: int, treated: np.ndarray) -> DesignKind | None:
    """Return whether the term `index` is a difference in differences, staggered adoption, or
    neither.
    """
    column = design.x[:, index]
    if not is_dummy(column):
        return None
    timing = policies.timing_in_formula(design, table, column == 1)
    if timing is not None and is_staggered(design, index):
        return "staggered_adoption"
    if treated.all():
        return None
    product = policies.policy_terms(design, treated).get(index) is not None
    return "difference_in_differences" if timing is not None or product else None


def _treatment(design: Design, table: Table, treated: np.ndarray, limits: Limits) -> str | None:
    """Return a column of the formula, or a condition on one, that marks just the `treated` rows."""
    rows = design.source_rows
    scope = Scope(table, rows, "treatment")
    formula = design.recipe.formula
    for factor in chain(formula.factors, *formula.instruments):
        inner = [factor.name[2:-1]] if factor.name.startswith("I(") else []
        for name in column_names(factor.node):
            level = table.data[table.resolve(name, "formula")].labels(rows[treated][:1]).names[0]
            subject = _spelt(name)
            for text in (*inner, name, f"{subject} == {level!r}", f"{subject} == {level}"):
                with suppress(InputError):
                    column = treatment_column(text, scope, limits)
                    if np.array_equal(treated_rows(text, column, rows, [])[0], treated):
                        return text
    return None


def _spelt(column: str) -> str:
    """Write a column's name for a condition, between backticks if need be."""
    return column if column.isidentifier() else f"`{column}`"


def _two_arms(design: Design, target: str) -> str | None:
    """If the target is one level of a larger factor, return a condition that keeps it and the
    reference.
    """
    for factor in design.recipe.formula.factors:
        levels, reference = design.recipe.levels.get(factor.name, ([], 0))
        own = [level for level in levels if target == f"{factor.name}[T.{level}]"]
        if own and len(levels) > 2:
            return f"{_spelt(next(iter(column_names(factor.node))))} in {[levels[reference], *own]}"
    return None


def _blocks(design: Design, table: Table) -> str | None:
    """Return a fixed effect or factor whose levels each hold several whole clusters, if there is
    one.
    """
    formula = design.recipe.formula
    effects = [term[0] for term in formula.fixed_effects if len(term) == 1]
    for factor in effects + [each for each in formula.factors if each.name in design.recipe.levels]:
        name = next(iter(column_names(factor.node)))
        labels = table.data[table.resolve(name, "formula")].labels(design.source_rows)
        coarser = 3 < len(labels.names) < (design.n_clusters or 0)
        if coarser and not cluster_values(design, labels.codes)[1].size:
            return name
    return None
