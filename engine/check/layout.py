"""What a spec says of its rows: which columns carry the effect, and which rows may be dependent.

It is read from the fields that mean the same in every method.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.api_schemas.specs.decomposition import DecompositionSpec
from quantinfer.api_schemas.specs.event_study import EventStudySpec
from quantinfer.api_schemas.specs.few_clusters import FewClustersSpec
from quantinfer.api_schemas.specs.permutation import PermutationSpec
from quantinfer.api_schemas.specs.placebo import PlaceboSpec
from quantinfer.api_schemas.specs.restrictions import PooledSpec
from quantinfer.engine.data import Table
from quantinfer.engine.data.column import renumber
from quantinfer.engine.diagnostics import policies
from quantinfer.engine.diagnostics.clusters import cluster_labels
from quantinfer.engine.formula import Design, factors
from quantinfer.engine.formula.roles import columns_read
from quantinfer.engine.formula.sample import Selection
from quantinfer.engine.inference.few_clusters.cluster_subsets import determined_by
from quantinfer.engine.inference.restrictions import resolve_restrictions

# So many factors, and so many two-valued columns, are searched for shocks that rows share.
_MOST_SEARCHED = 3


class NullModel(NamedTuple):
    """The model of the outcome: a location linear in `x`, beside an effect for each of `groups`."""

    x: np.ndarray
    groups: np.ndarray | None
    tested: np.ndarray  # marks the columns of x through which an effect could act
    # Codes of rows: sets with a shock of their own, and series of shocks as (owner, period).
    sets: list[np.ndarray]
    series: list[tuple[np.ndarray, np.ndarray]]
    # What a pooled `reweighted` tests: the intercept and the treatment, without the controls.
    arms: Design | None = None
    # The null holds only if no column moves the spread, since it is about the rows' distribution.
    even_spread: bool = False


def lay_out(
    spec: ModelSpec, design: Design, arms: Design | None, table: Table, limits: Limits
) -> NullModel:
    """Build the model of the outcome: its columns, which of them carry the effect, and its shared
    shocks.

    An endogenous term's column is zero, since no drawn outcome depends on it.
    """
    labels = {field: each.codes for field, each in design.labels.items()}
    if isinstance(spec, DecompositionSpec):
        return _of_decomposition(spec, design, labels, _factors(spec, design, table, limits))
    if isinstance(spec, EventStudySpec):
        return _of_event_study(spec, design, labels, limits)
    treated = _treated(spec, design)
    columns = [
        np.zeros(len(c)) if _is_endogenous(design, j) else c for j, c in enumerate(design.x.T)
    ]
    if arms is None:
        tested = list(_tested(spec, design, table, treated))
    else:
        tested = [term == arms.terms[1] for term in design.terms]
    effects = [] if design.groups is None else [design.groups]

    def add(column: np.ndarray, is_tested: bool) -> None:
        """Append a column to the model, within the limit on cells."""
        what = "The check's model of the outcome has at least {} cells"
        limits.enforce("max_cells", len(columns) * column.size, what, "check")
        columns.append(column.astype(float))
        tested.append(is_tested)

    if treated is not None:
        add(treated, True)
        periods = labels.get("post", labels.get("time"))
        for later in () if periods is None else _dummies(periods):
            add(later & treated, True)
            if later[~treated].any():
                add(later, False)
        for column in np.flatnonzero(tested[: len(design.terms)]):
            if np.ptp(columns[column][~treated]):
                add(columns[column] * treated, True)
    if isinstance(spec, FewClustersSpec) and (treated is None or "post" in labels):
        # Each cluster is fitted alone, and its level is not what is compared.
        effects.append(cluster_labels(design)[0])
    if isinstance(spec, PermutationSpec):
        effects += [labels["strata"]] if "strata" in labels else []
        if parts := [codes for field, codes in labels.items() if field.startswith("subgroups")]:
            effects.append(crossed(*parts))
            target = design.x[:, design.target_index(spec.target)]
            for subgroup in _dummies(effects[-1]):
                add(subgroup * (target - target.min()), True)
    effects.sort(key=np.max)
    groups = effects.pop() if effects else None
    for codes in effects:
        if groups is not None and crossed(groups, codes).max() > groups.max():
            for dummy in _dummies(codes):
                add(dummy, False)
    sets, series = _shocks(design, labels, _factors(spec, design, table, limits))
    return NullModel(np.column_stack(columns), groups, np.array(tested), sets, series, arms)


def _of_decomposition(
    spec: DecompositionSpec,
    design: Design,
    labels: dict[str, np.ndarray],
    effects: list[np.ndarray],
) -> NullModel:
    """Lay out the covariates and a dummy of the group, each of which carries one of the effects.

    The rows stay as they are, so there is no composition effect only if no covariate matters.
    """
    effect, group = spec.tested_effect, labels["group"]
    tested = [False, *[effect != "structure"] * (len(design.terms) - 1), effect != "composition"]
    # The groups may split each cluster, as the periods before and after a policy do.
    splits = {"post": group} if design.clusters and _cross(design.clusters.codes, group) else {}
    x = np.column_stack([design.x, group])
    return NullModel(x, None, np.array(tested), *_shocks(design, splits, effects))


def _of_event_study(
    spec: EventStudySpec, design: Design, labels: dict[str, np.ndarray], limits: Limits
) -> NullModel:
    """Lay out effects of the units and the periods, the controls, and the policy in each period."""
    target, periods = design.target_index(spec.target), labels["time"]
    what = "The check's model of the outcome has at least {} cells"
    limits.enforce("max_cells", 2 * int(periods.max()) * periods.size, what, "check")
    on = design.x[:, target] == design.x[:, target].max()
    dummies = list(_dummies(periods))
    effects = [each & on for each in dummies if on[each].any()]
    x = np.column_stack([design.x, *dummies, *effects])
    tested = np.arange(x.shape[1]) >= x.shape[1] - len(effects)
    tested[target] = True
    units = labels["group"] if "group" in labels else cluster_labels(design)[0]
    sets, series = _shocks(design, labels, []) if design.clusters else ([], [])
    return NullModel(x, units, tested, sets, series, even_spread=True)


def crossed(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """Return one code for each combination of several sets of codes that occurs."""
    for codes in others:
        first = renumber(first.astype(np.int64) * (int(codes.max()) + 1) + codes)[1]
    return first


def restrictions_of(spec: ModelSpec, design: Design) -> np.ndarray:
    """Return the matrix R, (T, h, p), of a spec's test in one pooled model."""
    given = spec.restrictions if isinstance(spec, PooledSpec) else None
    return resolve_restrictions(design, spec.quantiles, given, spec.target, 0.0).matrix


def _is_endogenous(design: Design, column: int) -> bool:
    """Return whether a column is the design's endogenous term."""
    return design.setting is not None and design.setting.term == design.terms[column]


def _dummies(codes: np.ndarray) -> Iterator[np.ndarray]:
    """Yield a dummy for each code but the first."""
    return (codes == level for level in range(1, int(codes.max()) + 1))


def _treated(spec: ModelSpec, design: Design) -> np.ndarray | None:
    """Mark the rows of treated clusters, in a test that compares them with control clusters."""
    if design.treated is None and isinstance(spec, PlaceboSpec):
        on = design.x[:, design.target_index(spec.target)] == 1
        return policies.clusters_with(design, on)[cluster_labels(design)[0]]
    return design.treated


def _tested(
    spec: ModelSpec, design: Design, table: Table, treated: np.ndarray | None
) -> np.ndarray:
    """Mark the design's columns through which the effect under test could act."""
    if treated is None:
        return np.asarray(restrictions_of(spec, design).any(axis=(0, 1)))
    # Whatever sets the arms apart may be the effect. To remove too much makes no null false.
    name = spec.treatment_column
    post = design.labels["post"].codes if "post" in design.labels else 0
    tested = determined_by(design, treated + 2 * post)
    if name is not None:
        own = {table.resolve(each, "treatment") for each in columns_read(name, "treatment", table)}
        columns = design.recipe.term_columns()
        tested |= [own <= columns.get(term, set()) for term in design.terms]
    for side in (treated, ~treated):
        tested |= np.ptp(design.x[side], axis=0) == 0
    if spec.target not in (None, name, spec.number_columns.get("post")):
        tested[design.target_index(spec.target)] = True
    return tested


def _factors(spec: ModelSpec, design: Design, table: Table, limits: Limits) -> list[np.ndarray]:
    """Return the codes of the finest few fixed effects, whether they follow | or are written as
    C(year).
    """
    formula, rows = design.recipe.formula, design.source_rows
    selection = Selection(spec, table, limits)
    effects = factors.fixed_effects(formula, selection).values()
    redrawn = formula.terms[0] if formula.instruments else ()
    written = [
        factors.categories(factor, selection).column.labels(rows).codes
        for factor in formula.factors
        if factor.name in design.recipe.levels and factor not in redrawn
    ]
    found = [factors.combined(parts, rows).codes for parts in effects] + written
    return sorted(found, key=np.max, reverse=True)[:_MOST_SEARCHED]


def _shocks(
    design: Design, labels: dict[str, np.ndarray], effects: list[np.ndarray]
) -> tuple[list[np.ndarray], list[tuple[np.ndarray, np.ndarray]]]:
    """List the sets of rows that may share a shock, and the (owner, period) series that may have
    one.

    Any factor that crosses the clusters may be time. The data decide which shocks there are.
    """
    times = [labels["time"]] if "time" in labels else []
    if design.clusters is None:
        whole = np.zeros(design.y.size, np.intp)
        pairs = [(owner, period) for owner in effects for period in times or effects]
        return [], [(whole, period) for period in times] + [p for p in pairs if _cross(*p)]
    clusters = design.clusters.codes
    splits = [labels["post"]] if "post" in labels else []
    columns = list(design.x[:, : design.n_reported].T)
    if design.setting and design.setting.term:
        own = [each for j, each in enumerate(columns) if not _is_endogenous(design, j)]
        columns = [*design.setting.instruments.T, *own]
    for column in columns:
        high = column == column.max()
        if len(splits) < _MOST_SEARCHED and (high | (column == column.min())).all():
            splits += [high.astype(np.intp)] if _cross(clusters, high) else []
    units = [labels["unit"]] if "unit" in labels else []
    second = [each.codes for each in design.dimensions[1:]]
    sets = [clusters, *second, *(crossed(clusters, codes) for codes in second + units + splits)]
    return sets, [(clusters, period) for period in times or effects if _cross(clusters, period)]


def _cross(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether two sets of codes cross, so that neither is nested in the other."""
    return bool(crossed(first, second).max() > max(first.max(), second.max()))
