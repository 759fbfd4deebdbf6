"""The designs of many small samples of one process, built together.

In a small sample, reading the formula and checking the columns take longer than the fits. So the
first sample's design is built in the ordinary way, and serves as a template if it is plain: numeric
terms, at most one numeric cluster, and nothing to warn of. The other samples are then stacked,
coded, sorted and checked for rank as one. A sample with anything amiss is left to the ordinary way,
so each design is the same as if it had been built alone.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.engine.data.column import Column, Labels, renumber
from quantinfer.engine.data.table import Table
from quantinfer.engine.formula.evaluation import Scope
from quantinfer.engine.formula.ordering import sorted_positions

if TYPE_CHECKING:
    from quantinfer.engine.formula.design import Design

Name = TypeVar("Name")
# Longer samples gain nothing from a stack, which would only leave the processor's cache.
_MOST_ROWS = 2**13
# With every eigenvalue of the columns' cosines above this, none is near being collinear.
_WELL_CONDITIONED = 1e-6
# Sums of squares outside this range may have lost their digits.
_SQUARES = 1e-100, 1e100


class BatchedTable(Table):
    """A sample that knows its batch. Methods with the same formula share its plain design."""

    def __init__(self, table: Table, batch: "_Batch", position: int) -> None:
        super().__init__(table.data, table.reading, table.file_warnings)
        self._batch, self._position = batch, position

    def design(self, spec: ModelSpec, limits: Limits, alone: Callable[[], "Design"]) -> "Design":
        """Return a spec's design, from the batch if it is plain. `alone` is the ordinary way."""
        if spec.where is not None or spec.weights is not None or spec.jitter:
            return alone()
        if spec.label_columns or spec.number_columns or spec.treatment_column:
            return alone()
        key, designs = (spec.formula, spec.cluster), self._batch.designs
        if key not in designs:
            template = alone()
            if _is_plain(template, self):
                designs[key] = {}
                # A fault in another sample is for its own turn to report.
                with suppress(InputError):
                    designs[key] = _like(template, self, self._batch.tables, limits)
            return template
        make = designs[key].get(self._position)
        return alone() if make is None else make(warnings=[])


class _Batch:
    def __init__(self, tables: Sequence[Table]) -> None:
        self.tables = tables
        self.designs: dict[tuple[str | None, str | None], dict[int, Callable[..., Design]]] = {}


def batched(tables: Mapping[Name, Table]) -> dict[Name, Table]:
    """Return the same tables, such that `build_design` on one of them builds the others' too."""
    if len(tables) < 2 or max(table.n_rows for table in tables.values()) > _MOST_ROWS:
        return dict(tables)
    batch = _Batch(list(tables.values()))
    return {name: BatchedTable(table, batch, k) for k, (name, table) in enumerate(tables.items())}


def _is_plain(design: "Design", table: Table) -> bool:
    """Whether each row of the design is a function of the same row of a few numeric columns."""
    recipe = design.recipe
    return (
        not (design.warnings or design.unidentified or design.setting)
        and not (recipe.levels or recipe.effects or recipe.constants)
        and design.terms == design.written_terms
        and len(design.dimension_names) <= 1
        and _has_plain_columns(table, [*recipe.columns, *design.dimension_names], table)
    )


def _has_plain_columns(table: Table, names: Sequence[str], like: Table) -> bool:
    if table.file_warnings or list(table.data) != list(like.data):
        return False
    for name in names:
        column = table.data.get(name)
        if column is None or column.type not in ("number", "boolean"):
            return False
        if column.type != like.data[name].type or column.notice or column.value_labels:
            return False
    return True


def _like(
    template: "Design", first: Table, tables: Sequence[Table], limits: Limits
) -> dict[int, Callable[..., "Design"]]:
    """Return, by position, what makes the design of each table that is as plain as `first`.

    Each method that asks gets a list of warnings of its own, and the same arrays.
    """
    formula, clustered = template.recipe.formula, template.dimension_names
    # In the order in which they break ties between rows.
    names = [*(first.resolve(name, "formula") for name in formula.columns), *clustered]
    width = max(len(template.terms), len(names))
    positions = [
        position
        for position, table in enumerate(tables)
        if table.n_rows > len(template.terms) and _has_plain_columns(table, names, first)
    ]
    sizes = np.array([tables[position].n_rows for position in positions])
    if sizes.sum() * width > min(limits.max_cells, 2**24):
        return {}
    stack = Table(
        {
            name: Column(
                first.data[name].type,
                np.concatenate([tables[position].data[name].values for position in positions]),
            )
            for name in dict.fromkeys(names)
        }
    )
    y = Scope(stack, np.arange(stack.n_rows), "formula").numbers(formula.outcome.node)
    coded = template.recipe.code(stack, limits)
    read = [y, *(column.values for column in stack.data.values())]
    if coded.rows.size < stack.n_rows or not all(np.isfinite(values).all() for values in read):
        return {}

    starts = np.concatenate([[0], sizes.cumsum()])
    ids, codes = np.zeros(1), np.zeros(stack.n_rows, np.intp)
    if clustered:
        ids, codes = renumber(stack.data[clustered[0]].values)
    # A cell is one cluster of one sample.
    cells, codes = renumber((np.arange(sizes.size) * ids.size).repeat(sizes) + codes)
    order = sorted_positions(
        stack.n_rows,
        Labels(codes, [""] * cells.size),
        y,
        lambda ties: [column.values[ties] for column in stack.data.values()],
    )
    x, y = coded.x.take(order, axis=0), y[order]
    order -= starts[:-1].repeat(sizes)
    cell_starts = np.searchsorted(cells, np.arange(sizes.size + 1) * ids.size)
    own_codes = (np.arange(cells.size) - cell_starts[cells // ids.size]).repeat(np.bincount(codes))
    labels = np.array(stack.data[clustered[0]].names(ids) if clustered else [""], object)
    cell_names = labels[cells % ids.size].tolist()

    rows = [slice(*bounds) for bounds in pairwise(starts.tolist())]
    with np.errstate(all="ignore"):
        usable = _well_conditioned(np.array([x[own].T @ x[own] for own in rows]))
    if clustered:
        usable &= np.diff(cell_starts) > 1
    designs: dict[int, Callable[..., Design]] = {}
    for k in np.flatnonzero(usable).tolist():
        own, clusters = rows[k], None
        if clustered:
            clusters = Labels(own_codes[own], cell_names[cell_starts[k] : cell_starts[k + 1]])
        designs[positions[k]] = partial(
            replace, template, x=x[own], y=y[own], source_rows=order[own], clusters=clusters
        )
    return designs


def _well_conditioned(products: np.ndarray) -> np.ndarray:
    """Mark the (K, p, p) cross-products whose columns are beyond doubt independent."""
    squares = np.diagonal(products, axis1=1, axis2=2)
    sound = (squares.min(axis=1) > _SQUARES[0]) & (squares.max(axis=1) < _SQUARES[1])
    lengths = np.sqrt(squares[sound])
    cosines = products[sound] / (lengths[:, :, None] * lengths[:, None, :])
    sound[sound] = np.linalg.eigvalsh(cosines)[:, 0] > _WELL_CONDITIONED
    return sound
