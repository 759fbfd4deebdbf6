"""The designs of many small samples of one process, built together.

In a small sample, reading the formula and checking the columns take longer than the fits. So the
first sample's design is built alone, and serves as a template if it is plain: numeric terms, at
most one numeric cluster, and nothing to warn of. All the samples then go through the same builder
as one table, whose clusters are theirs, and that design is cut up. A sample with anything amiss is
built alone, so each design is the same as if there were no batch.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.engine.data.column import Column, Labels, renumber
from quantinfer.engine.data.table import Table
from quantinfer.engine.formula.collinearity import clearly_independent, cross_products
from quantinfer.engine.formula.design import Design
from quantinfer.engine.formula.terms import Formula

Name = TypeVar("Name")
# Builds the design of a parsed formula.
Builder = Callable[[Formula, ModelSpec, Table], Design]
# Longer samples gain nothing from a stack, which would only leave the processor's cache.
_MOST_ROWS, _MOST_NUMBERS = 2**13, 2**24
# The column that holds each row's sample and cluster. No formula can name it.
_CELL = "`cell`"


class BatchedTable(Table):
    """A sample that knows its batch. Methods with the same formula share its plain design."""

    def __init__(self, table: Table, batch: "_Batch", position: int) -> None:
        super().__init__(table.data, table.reading, table.file_warnings, table.n_rows)
        self._batch, self._position = batch, position

    def design(self, spec: ModelSpec, alone: Callable[[], Design], build: Builder) -> Design:
        """Return a spec's design, from the batch if it is plain. `alone` is the ordinary way.

        Each method that asks gets a list of warnings of its own, and the same arrays.
        """
        # A stack's steps ask with one spec for every sample, so it is looked over once.
        if spec is not self._batch.plain_spec:
            if spec.where is not None or spec.weights is not None or spec.jitter:
                return alone()
            if spec.label_columns or spec.number_columns or spec.treatment_column:
                return alone()
            self._batch.plain_spec = spec
        key, designs = (spec.formula, spec.cluster), self._batch.designs
        if key not in designs:
            template = alone()
            if not _is_plain(template, self):
                return template
            designs[key] = {}
            # A fault in another sample is for its own turn to report.
            with suppress(InputError):
                designs[key] = _like(template, self, self._batch.tables, spec, build)
        fields = designs[key].get(self._position)
        return alone() if fields is None else Design(**fields, warnings=[])


class _Batch:
    def __init__(self, tables: Sequence[Table]) -> None:
        self.tables = tables
        self.plain_spec: ModelSpec | None = None
        # By formula and cluster, then by position: all the fields of a design but its warnings.
        self.designs: dict[tuple[str | None, str | None], dict[int, dict[str, Any]]] = {}


def batched(tables: Mapping[Name, Table]) -> dict[Name, Table]:
    """Return the same tables, such that `build_design` on one of them builds the others' too."""
    if len(tables) < 2 or max(table.n_rows for table in tables.values()) > _MOST_ROWS:
        return dict(tables)
    batch = _Batch(list(tables.values()))
    return {name: BatchedTable(table, batch, k) for k, (name, table) in enumerate(tables.items())}


def _is_plain(design: Design, table: Table) -> bool:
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
    template: Design, first: Table, tables: Sequence[Table], spec: ModelSpec, build: Builder
) -> dict[int, dict[str, Any]]:
    """Return, by position, the fields of the design of each table that is as plain as `first`."""
    clustered = template.dimension_names
    names = list(dict.fromkeys([*template.recipe.columns, *clustered]))
    positions = [
        position
        for position, table in enumerate(tables)
        if table.n_rows > template.n_parameters and _has_plain_columns(table, names, first)
    ]
    sizes = np.array([tables[position].n_rows for position in positions])
    if _CELL in names or sizes.sum() * max(template.n_parameters, len(names)) > _MOST_NUMBERS:
        return {}
    columns = {
        name: Column(
            first.data[name].type,
            np.concatenate([tables[position].data[name].values for position in positions]),
        )
        for name in names
    }
    labels, cells = [""], np.arange(sizes.size, dtype=float).repeat(sizes)
    if clustered:
        cluster = columns[clustered[0]]
        ids, codes = renumber(cluster.values)
        if not np.isfinite(ids).all():
            return {}
        labels = cluster.names(ids)
        cells *= ids.size
        cells += codes
    table = Table(columns | {_CELL: Column("number", cells)})
    stack = build(template.recipe.formula, spec.model_copy(update={"cluster": _CELL}), table)
    if not _is_plain(stack, table):
        return {}

    assert stack.clusters is not None
    starts = np.concatenate([[0], sizes.cumsum()])
    bounds = np.append(stack.clusters.codes[starts[:-1]], len(stack.clusters.names))
    firsts = stack.clusters.codes.searchsorted(np.arange(bounds[-1]))
    present = cells[stack.source_rows[firsts]].astype(np.intp) % len(labels)
    cell_names = np.array(labels, object)[present].tolist()
    own_codes = stack.clusters.codes - bounds[:-1].repeat(sizes)
    source_rows = stack.source_rows - starts[:-1].repeat(sizes)
    rows = [slice(*ends) for ends in pairwise(starts.tolist())]
    own_cells = [slice(*ends) for ends in pairwise(bounds.tolist())]

    # What holds for the stack need not hold for each sample: full rank, and several clusters.
    with np.errstate(all="ignore"):
        products = cross_products(stack.x, starts)
    usable = clearly_independent(products, sizes.max(), products.diagonal(axis1=1, axis2=2))
    if clustered:
        usable &= np.diff(bounds) > 1
    shared = {name: value for name, value in vars(template).items() if name != "warnings"}
    designs = {}
    for k in np.flatnonzero(usable).tolist():
        own = rows[k]
        designs[positions[k]] = shared | {
            "x": stack.x[own],
            "y": stack.y[own],
            "source_rows": source_rows[own],
            "clusters": Labels(own_codes[own], cell_names[own_cells[k]]) if clustered else None,
        }
    return designs
