"""Samples that were made elsewhere and stacked in one dataset."""

from dataclasses import replace
from typing import Any

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.own_processes import Supplied
from quantinfer.api_schemas.specs.simulation import (
    MAX_CELLS,
    MAX_REPLICATION,
    SimulationSpec,
    column_name,
)
from quantinfer.engine.data import Column, Table
from quantinfer.engine.data.column import renumber
from quantinfer.engine.data.messages import quote, row_name
from quantinfer.engine.formula.evaluation import Scope
from quantinfer.engine.formula.expression import Name
from quantinfer.engine.simulation.own_truth import OwnSampler, names_in


class SuppliedSampler(OwnSampler):
    """One cell's samples. `replications[k]` is in the rows `bounds[k]` of the shared `stack`."""

    def __init__(
        self,
        process: Supplied,
        stack: Table,
        replications: np.ndarray,
        bounds: np.ndarray,
        limits: Limits,
    ) -> None:
        self.stack, self.replications, self._bounds = stack, replications, bounds
        self._truth_columns = {
            name: stack.data[stack.resolve(name, f"process.truth.{term}")]
            for name, term in names_in(process.truth, limits).items()
        }
        super().__init__(process.truth, self._known(bounds[0, 0]), limits)
        self.parameters = {
            column_name(name, "process"): _value(stack.data[name], bounds[0, 0])
            for name in (stack.resolve(cell, "process.cells") for cell in process.cells)
        }

    @property
    def max_rows(self) -> int:
        return int(np.diff(self._bounds).max())

    def sample(self, seed: int, replication: int) -> Table:
        """Return a replication's rows of the stacked dataset. The seed is not used."""
        rows = slice(*self._rows(replication))
        return Table({name: _sliced(column, rows) for name, column in self.stack.data.items()})

    def truth(self, replication: int, quantile: float | None) -> dict[str, float]:
        """Evaluate `truth` for one replication, with the values of its own columns."""
        return self._true_values(self.known(replication), quantile)

    def known(self, replication: int) -> dict[str, Any]:
        """Return a replication's values of the columns that `truth` reads."""
        return self._known(self._rows(replication)[0]) if self._truth_columns else {}

    def _rows(self, replication: int) -> list[int]:
        """Return where a replication's rows start and stop in the stack."""
        rows: list[int] = self._bounds[self.replications.searchsorted(replication)].tolist()
        return rows

    def _known(self, row: int) -> dict[str, Any]:
        """Return one row's values of the columns that `truth` reads."""
        return {name: _value(column, row) for name, column in self._truth_columns.items()}


def supplied_samplers(
    spec: SimulationSpec, process: Supplied, table: Table | None, limits: Limits
) -> list[SuppliedSampler]:
    """Sort the rows that the study uses by cell and replication, and give each cell a sampler."""
    if table is None:
        message = "The process supplied takes its samples from a dataset. Give one."
        raise InputError("no_data", message, "dataset")
    runs, ids = _runs(table, process)
    first = int(ids.min()) if spec.first_replication is None else spec.first_replication
    chosen = np.flatnonzero((ids >= first) & (ids < first + (spec.replications or np.inf)))
    if not chosen.size:
        message = (
            f"The data hold replications {ids.min():,} to {ids.max():,}, and none of those that "
            f"the study asks for from {first:,} on."
        )
        raise InputError("no_rows", message, "first_replication")
    cells = _cell_codes(table, process.cells, runs[chosen])
    order = np.lexsort((ids[chosen], cells))
    chosen, cells = chosen[order], cells[order]
    lengths = np.diff(runs)[chosen]
    ends = lengths.cumsum()
    stack = table
    if chosen.size < ids.size or (np.diff(chosen) < 0).any():
        rows = np.arange(ends[-1]) + (runs[chosen] - (ends - lengths)).repeat(lengths)
        stack = Table({name: replace(c, values=c.values[rows]) for name, c in table.data.items()})
    ids = ids[chosen]
    firsts = np.flatnonzero(np.diff(cells, prepend=-1) | np.diff(ids, prepend=-1))
    starts, ids = (ends - lengths)[firsts], ids[firsts]
    bounds = np.column_stack([starts, np.append(starts[1:], ends[-1])])
    for name, term in names_in(process.truth, limits).items():
        _require_constant(stack, name, term, bounds, ids)
    cuts = np.flatnonzero(np.diff(cells[firsts])) + 1
    by_cell = zip(np.split(ids, cuts), np.split(bounds, cuts), strict=True)
    return [SuppliedSampler(process, stack, *own, limits) for own in by_cell]


def _runs(table: Table, process: Supplied) -> tuple[np.ndarray, np.ndarray]:
    """Find the runs of adjacent rows with one replication and cell. A sample is usually one run.

    Return where each starts, followed by the number of rows, and its replication.
    """
    field, name = "process.replication", process.replication
    ids = Scope(table, np.arange(table.n_rows), field).numbers(Name(name))
    changes = ids[1:] != ids[:-1]
    for cell in process.cells:
        values = table.data[table.resolve(cell, "process.cells")].values
        changes |= values[1:] != values[:-1]
    runs = np.concatenate([[0], np.flatnonzero(changes) + 1, [table.n_rows]])
    ids = ids[runs[:-1]]
    valid = (ids >= 0) & (ids <= MAX_REPLICATION) & (ids == np.floor(ids))
    if not valid.all():
        run = np.argmin(valid)
        found = "nothing" if np.isnan(ids[run]) else f"{ids[run]:g}"
        message = (
            f"{quote(name)} must number the replications with whole numbers from 0 or 1 up, but "
            f"{row_name(int(runs[run]))} holds {found}."
        )
        raise InputError("invalid_process", message, field)
    return runs, ids.astype(np.int64)


def _cell_codes(table: Table, names: list[str], rows: np.ndarray) -> np.ndarray:
    """Number the cells in the order of their values, with the last column varying fastest."""
    codes = np.zeros(rows.size, np.intp)
    for name in names:
        column = table.data[table.resolve(name, "process.cells")]
        if (gaps := column.missing_in(rows)).any():
            row = row_name(int(rows[np.argmax(gaps)]))
            message = f"{quote(name)} names each row's cell, but is missing in {row}."
            raise InputError("invalid_process", message, "process.cells")
        present, own = renumber(column.sort_key(rows))
        distinct, codes = renumber(codes * present.size + own)
        if distinct.size > MAX_CELLS:
            message = (
                f"With {quote(name)}, `cells` makes over {MAX_CELLS:,} cells. Name only the "
                "columns that hold the design's parameters, or split the study."
            )
            raise InputError("invalid_process", message, "process.cells")
    return codes


def _require_constant(
    stack: Table, name: str, term: str, bounds: np.ndarray, ids: np.ndarray
) -> None:
    """Refuse a column that a term's truth reads if it varies within a replication."""
    field = f"process.truth.{term}"
    values = stack.data[stack.resolve(name, field)].values
    first = values[bounds[:, 0]].repeat(np.diff(bounds)[:, 0])
    differs = (values != first) & ~(np.isnan(values) & np.isnan(first))
    if differs.any():
        sample = bounds[:, 1].searchsorted(np.argmax(differs), side="right")
        message = (
            f"The truth of {quote(term)} uses the column {quote(name)}, which varies within "
            f"replication {ids[sample]}. If it is a parameter of the design, name it "
            "in `cells`."
        )
        raise InputError("invalid_process", message, field)


def _value(column: Column, row: int) -> float | str | bool:
    """Return one cell of a column as a plain Python value."""
    value = column.values[row]
    if column.levels is not None or column.type == "date":
        return np.nan if value < 0 and column.levels else column.names(np.array([value]))[0]
    if column.type == "boolean" and not np.isnan(value):
        return bool(value)
    return int(value) if value.is_integer() else float(value)


def _sliced(column: Column, rows: slice) -> Column:
    """Return a view of some rows. Text keeps its own levels alone, if the stack has many more."""
    values = column.values[rows]
    if column.levels is None or len(column.levels) <= values.size:
        return column.with_values(values)
    used, codes = np.unique(values, return_inverse=True)
    codes -= used[0] < 0
    levels = column.levels.take(used[used >= 0])
    return replace(column, values=codes.astype(values.dtype), levels=levels)
