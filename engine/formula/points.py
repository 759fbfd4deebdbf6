"""The points of `predict_at`, coded as rows of the design."""

from dataclasses import replace
from itertools import product
from math import prod
from typing import NamedTuple, NoReturn

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.predictions import PredictionContext, Scatter
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.predicting import PredictingSpec, Value
from quantinfer.engine.data import Column, Labels, Table
from quantinfer.engine.data.column import crossed, spell
from quantinfer.engine.data.messages import listing, quote, suggestion
from quantinfer.engine.formula import factors
from quantinfer.engine.formula.design import Design
from quantinfer.engine.formula.evaluation import Scope
from quantinfer.engine.formula.expression import Name, Node, calls, column_names
from quantinfer.engine.formula.recipe import recoded

_FIELD = "predict_at"
_SCATTER_ROWS = 500
# A numeric column with no more values than this sorts the scatter's rows into panels.
_FEW_VALUES = 20


class Points(NamedTuple):
    """The K points to predict at. A point's fixed effects are the mean over the rows in
    its cell.
    """

    at: list[dict[str, Value]]
    x: np.ndarray  # (K, reported terms)
    cells: np.ndarray  # (K,)
    row_cells: np.ndarray  # (n,)
    context: PredictionContext
    warnings: list[Notice]


class _Axis(NamedTuple):
    """A column of `predict_at`. `column` is on the design's rows, and `stored` on its scale."""

    name: str
    given: list[Value]
    column: Column
    stored: np.ndarray
    discrete: bool


def points_of(
    spec: PredictingSpec, design: Design, table: Table | None, limits: Limits
) -> Points | None:
    """Cross the values of `predict_at` into points, coded as rows of the design; None if unset.

    Regressors that it does not name are held at their mean or commonest level.
    """
    if spec.predict_at is None or table is None:
        return None
    count = prod(map(len, spec.predict_at.values()))
    limits.enforce("max_prediction_points", count, "predict_at crosses to {} points", _FIELD)
    formula = design.recipe.formula
    regressors = _columns([factor.node for factor in formula.factors], table)
    effects = _columns([factor.node for term in formula.fixed_effects for factor in term], table)
    data = {name: table.data[name] for name in (*regressors, *effects)}
    used = Table({n: replace(c, values=c.values[design.source_rows]) for n, c in data.items()})
    discrete = {*effects, *_discrete(design, used)}

    axes: dict[str, _Axis] = {}
    for name, given in spec.predict_at.items():
        if (found := table.resolve(name, _FIELD)) not in data or found in axes:
            fault = "is given twice" if found in axes else "is not a regressor or a fixed effect"
            _refuse(f"{quote(name)} {fault}. {suggestion('', data, 'columns of the model')}")
        axes[found] = _axis(name, given, used, found in discrete)
    places = np.indices([len(axis.given) for axis in axes.values()]).reshape(len(axes), -1)
    grid = {
        name: replace(axis.column, values=axis.stored[place])
        for (name, axis), place in zip(axes.items(), places, strict=True)
    }
    held = {}
    for name in (name for name in regressors if name not in axes):
        column, held[name] = _typical(name, used, name in discrete, design.weights)
        grid[name] = replace(column, values=column.values.repeat(count))
    at = [dict(zip(spec.predict_at, v, strict=True)) for v in product(*spec.predict_at.values())]
    try:
        coded = design.recipe.code(Table(grid), limits, with_effects=False)
        if len(coded.rows) < count:
            lost = at[np.setdiff1d(range(count), coded.rows)[0]]
            _refuse(f"A term is undefined at {described(lost)}, as the log of zero would be.")
        cells, row_cells = _cells(design, used, Table(grid), at, limits)
    except InputError as fault:
        _refuse(fault.message)
    rows = _SCATTER_ROWS if spec.scatter_rows is None else spec.scatter_rows
    context = PredictionContext(held=held, scatter=_scatter([*axes.values()], design.y, rows))
    return Points(at, coded.x, cells, row_cells, context, _doubts([*axes.values()], design))


def described(point: dict[str, Value]) -> str:
    """Write a point for a message: "age = 30, area = rural"."""
    texts = {name: f"{v:g}" if isinstance(v, float) else str(v) for name, v in point.items()}
    return ", ".join(f"{name} = {text[:60]}" for name, text in texts.items())


def _refuse(problem: str) -> NoReturn:
    raise InputError("invalid_prediction", problem, _FIELD)


def _columns(nodes: list[Node], table: Table) -> list[str]:
    """List the table's columns that some expressions read, each once."""
    names = (name for node in nodes for name in column_names(node))
    return list(dict.fromkeys(table.resolve(name, "formula") for name in names))


def _discrete(design: Design, used: Table) -> list[str]:
    """Find the columns whose mean would be no value: factors, words, and what is tested by ==."""
    nodes: list[Node] = []
    for name, node in design.recipe.formula.factors:
        if name in design.recipe.levels and _is_bare(node):
            nodes.append(node)
        for call in calls(node):
            if call.function in ("==", "!=", "in"):
                nodes += [side for side in call.arguments if isinstance(side, Name)]
    words = [
        name
        for name, column in used.data.items()
        if column.levels is not None
        and np.isnan(column.level_numbers[column.values[~column.missing]]).any()
    ]
    return [*_columns(nodes, used), *words]


def _is_bare(node: Node) -> bool:
    """Whether a factor's levels are its column's own values, as in C(x) and not in C(x > 5)."""
    return all(call.function in ("C", "I") for call in calls(node))


def _as_numbers(column: Column) -> Column:
    """Read a text column as the numbers that it spells. Any other is returned as it is."""
    return (
        column if column.levels is None else Column("number", column.level_numbers[column.values])
    )


def _axis(name: str, given: list[Value], used: Table, discrete: bool) -> _Axis:
    """Convert the values that `predict_at` gives for a column to that column's stored scale."""
    column = used.data[used.resolve(name, _FIELD)]
    column = column if discrete else _as_numbers(column)
    scope = Scope(used, np.arange(used.n_rows), _FIELD)

    def stored(value: Value) -> float:
        """Convert one given value."""
        if isinstance(value, str) or column.type == "date":
            return scope.value_named(column, str(value))
        if column.levels is None:
            return float(str(value))
        # An id such as 007 is typed as a number.
        (same,) = np.nonzero(column.level_numbers == float(str(value)))
        text = spell(value) if isinstance(value, float) else str(value)
        return same[0] if same.size == 1 else scope.value_named(column, text)

    try:
        values = np.array(list(map(stored, given)), column.values.dtype)
    except InputError as fault:
        _refuse(f"For {quote(name)}: {fault.message}")
    if not np.isfinite(values).all() or np.unique(values).size < values.size:
        _refuse(f"The values of {quote(name)} must be finite, and each listed once.")
    return _Axis(name, given, column, values, discrete)


def _typical(
    name: str, used: Table, discrete: bool, weights: np.ndarray | None
) -> tuple[Column, Value]:
    """Return a column's typical value, as a column of one row and as results show it.

    It is the weighted mean, or for a discrete column the first of the commonest values.
    """
    column = used.data[name] if discrete else _as_numbers(used.data[name])
    rows = np.flatnonzero(np.isfinite(column.values) & ~column.missing)
    if not rows.size:
        _refuse(f"{quote(name)} has no values in the rows in use.")
    shares = None if weights is None else weights[rows]
    if discrete:
        codes = column.labels(rows).codes
        value = column.values[rows[codes == np.bincount(codes, shares).argmax()][:1]]
    else:
        value = np.array([np.average(column.values[rows], weights=shares)])
    named = column.type == "date" or (discrete and (column.type != "number" or column.value_labels))
    return replace(column, values=value), column.names(value)[0] if named else value.item()


def _cells(
    design: Design, used: Table, grid: Table, at: list[dict[str, Value]], limits: Limits
) -> tuple[np.ndarray, np.ndarray]:
    """Code the points and the rows into cells, by those fixed effects that the points specify."""
    recipe, n_rows = design.recipe, used.n_rows
    sets = [Labels(np.zeros(n_rows + len(at), np.intp), [""])]
    for factor in dict.fromkeys(f for term in recipe.formula.fixed_effects for f in term):
        if all(map(grid.matches, column_names(factor.node))):
            rows, points = (
                factors.categories(factor, recipe.selection(t, limits)).column.labels(
                    np.arange(t.n_rows)
                )
                for t in (used, grid)
            )
            codes = np.append(rows.codes, recoded(factor.name, points, rows.names).codes)
            sets.append(Labels(codes, rows.names))
    row_cells, cells = np.split(crossed(sets).codes, [n_rows])
    if (empty := np.flatnonzero(~np.isin(cells, row_cells))).size:
        _refuse(f"No row in use has the fixed effects of {described(at[empty[0]])}.")
    return cells, row_cells


def _scatter(axes: list[_Axis], y: np.ndarray, most: int) -> Scatter | None:
    """Choose up to `most` rows to draw under the predictions; None if no numeric column varies.

    They lie at even steps through the canonical order, which needs no seed.
    """
    numeric = [
        axis
        for axis in axes
        if axis.column.type == "number"
        and not any(isinstance(value, str) for value in axis.given)
        and np.unique(axis.column.values).size > 2
    ]
    along = max(numeric, key=lambda axis: len(axis.given), default=None)
    if along is None or len(along.given) < 2:
        return None
    grouping = [
        axis
        for axis in axes
        if axis is not along
        and (axis.discrete or np.unique(axis.column.values).size <= _FEW_VALUES)
    ]
    # A value such as the mean of a dummy is that of no row, and stands for them all.
    grouping = [axis for axis in grouping if np.isin(axis.stored, axis.column.values).all()]
    kept = np.isfinite(along.column.values)
    for axis in grouping:
        kept &= np.isin(axis.column.values, axis.stored)
    rows = np.flatnonzero(kept)
    taken = min(most, rows.size)
    rows = rows[(2 * np.arange(taken) + 1) * rows.size // max(1, 2 * taken)]
    groups = {}
    for axis in grouping:
        as_given = dict(zip(axis.stored.tolist(), axis.given, strict=True))
        groups[axis.name] = [as_given[value] for value in axis.column.values[rows].tolist()]
    x = along.column.values[rows]
    return Scatter(column=along.name, x=x.tolist(), y=y[rows].tolist(), groups=groups)


def _doubts(axes: list[_Axis], design: Design) -> list[Notice]:
    """Warn of points beyond the data's range, and of terms that predictions must leave out."""
    notices = []
    beyond = [
        axis.name
        for axis in axes
        if axis.column.levels is None
        and (
            axis.stored.min() < np.nanmin(axis.column.values)
            or axis.stored.max() > np.nanmax(axis.column.values)
        )
    ]
    if beyond:
        message = (
            f"predict_at goes beyond the range of {listing(beyond)} in the rows in use. "
            "Predictions there rest on the model's form alone, which intervals take as right."
        )
        notices.append(Notice(code="predictions_extrapolate", message=message))
    if removed := [term for term in design.written_terms if term not in design.terms]:
        message = (
            f"Predictions leave out {listing(removed)}, which the data cannot estimate. They hold "
            "only at points where the regressors are related as they are in the data."
        )
        notices.append(Notice(code="predictions_omit_terms", message=message))
    return notices
