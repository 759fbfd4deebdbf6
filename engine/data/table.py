"""A dataset in memory."""

import hashlib
import json
import unicodedata
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from quantinfer.api_schemas.datasets import ColumnInfo, Reading
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.column import Column
from quantinfer.engine.data.messages import listing, quote, suggestion

if TYPE_CHECKING:
    import pandas as pd

IN_MEMORY = Reading(format="memory")


class Table:
    """Named columns of equal length, and how they were read.

    A stored table reads a column when it is first looked up in `data`. So go through the names,
    and look up only those that are needed.
    """

    def __init__(
        self,
        data: Mapping[str, Column],
        reading: Reading = IN_MEMORY,
        file_warnings: Sequence[Notice] = (),
        n_rows: int | None = None,
    ) -> None:
        self.data = data
        self.reading = reading
        # Those that concern the whole file. Others belong to a column.
        self.file_warnings = list(file_warnings)
        if n_rows is None:
            n_rows = len(next(iter(data.values())).values) if data else 0
        self.n_rows = n_rows
        # Set by `within`.
        self.rows: np.ndarray | None = None
        self.tie_breaker: np.ndarray | None = None

    @property
    def warnings(self) -> list[Notice]:
        """The warnings about the file, and about every column."""
        return self.file_warnings + [c.notice for c in self.data.values() if c.notice]

    @cached_property
    def labels(self) -> dict[str, str]:
        """The description of each column that has one in its file."""
        return {name: column.label for name, column in self.data.items() if column.label}

    @cached_property
    def columns(self) -> list[ColumnInfo]:
        """Each column's name, type, label and number of missing values."""
        return [
            ColumnInfo(name=name, type=c.type, n_missing=int(c.missing.sum()), label=c.label)
            for name, c in self.data.items()
        ]

    @cached_property
    def digest(self) -> str:
        """The SHA-256 of the content as read, whichever format held it, without its `labels`."""
        digest = hashlib.sha256()
        for name, column in self.data.items():
            header = [name, column.type, self.n_rows, sorted(column.value_labels.items())]
            header += [column.zone] if column.zone else []
            header += [column.period] if column.period else []
            digest.update(json.dumps(header).encode())
            if column.levels is None:
                # NaN and zero each have more than one bit pattern.
                digest.update(np.where(column.missing, np.nan, column.values + 0.0).data)
            else:
                spelling = [column.levels.to_pylist(), column.decimal, column.unreadable]
                digest.update(json.dumps(spelling).encode())
                digest.update(np.ascontiguousarray(column.values, dtype="<i4").data)
        return digest.hexdigest()

    @cached_property
    def frame(self) -> "pd.DataFrame":
        """Convert the table to a pandas data frame."""
        from quantinfer.engine.data.storage import to_arrow

        return to_arrow(self).to_pandas()

    def with_columns(self, columns: Mapping[str, Column]) -> "Table":
        """Return a table in which `columns` are added, or replace those of the same names."""
        table = Table({**self.data, **columns})
        table.rows, table.tie_breaker = self.rows, self.tie_breaker
        return table

    def within(self, rows: np.ndarray, tie_breaker: np.ndarray | None) -> "Table":
        """Return the same columns, of which a job may use only some ascending `rows`.

        `tie_breaker` has a number for each of the table's rows, and orders those that are alike
        in every column of the job.
        """
        table = Table(self.data, n_rows=self.n_rows)
        table.rows, table.tie_breaker = rows, tie_breaker
        return table

    def matches(self, name: str) -> list[str]:
        """The column called `name`, or else those that differ from it only in case or spacing."""
        if name in self.data:
            return [name]
        return self._by_folded_name.get(_fold(name), [])

    @cached_property
    def _by_folded_name(self) -> dict[str, list[str]]:
        """The columns' names, keyed by their forms without case and extra spaces."""
        names: dict[str, list[str]] = {}
        for name in self.data:
            names.setdefault(_fold(name), []).append(name)
        return names

    def resolve(self, name: str, field: str) -> str:
        """Find the one column that `name` means, or say which it might."""
        found = self.matches(name) or self.matches(name.strip("`"))
        if len(found) == 1:
            return found[0]
        if found:
            message = f"{quote(name)} could mean {listing(found)}. Write the name in its own case."
            raise InputError("ambiguous_column", message, field)
        message = f"There is no column {quote(name)}. {suggestion(name, self.data, 'columns')}"
        raise InputError("unknown_column", message, field)


def _fold(name: str) -> str:
    """Reduce a column's name to a form without case and extra spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
