"""Stored datasets as the API's side processes read them: a column at a time, and only once."""

import mmap
import tempfile
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from quantinfer.engine.data import Column, Table
from quantinfer.engine.data.storage import Outline, StoredTable
from quantinfer.service.side_process import Context
from quantinfer.workers.recent import Recent

# What a process keeps for later requests. A column of `_MAPPED_BYTES` or more is kept in a scratch
# file, whose pages the system takes back when it needs them. Each holds a file descriptor.
_MEMORY_BYTES, _FILE_BYTES, _MAPPED_BYTES = 2**26, 2**31, 2**23
_OUTLINE_BYTES_A_COLUMN = 500
# Also so that a deleted dataset does not stay for long.
_UNUSED_SECONDS = 300.0

# By blob, which is an owner's own and never changes.
_outlines: Recent[str, Outline] = Recent(_MEMORY_BYTES)
_in_memory: Recent[tuple[str, int], Column] = Recent(_MEMORY_BYTES)
_in_files: Recent[tuple[str, int], Column] = Recent(_FILE_BYTES)


def open_table(context: Context, blob: str, read: list[int]) -> Table:
    """Return a stored table, which adds to `read` the position of each column that is used."""
    stored = cache(lambda: StoredTable(context.store.blobs.open(blob)))
    if (outline := _outlines.get(blob)) is None:
        outline = stored().outline
        _outlines.put(blob, outline, _OUTLINE_BYTES_A_COLUMN * len(outline.positions))

    def column(position: int) -> Column:
        read.append(position)
        cells = outline.n_rows * len(read)
        context.settings.limits.enforce("max_cells", cells, "The columns in use have {} cells")
        key = blob, position
        if (found := _in_memory.get(key) or _in_files.get(key)) is None:
            found = _kept(key, stored().column(position), context.settings.data_dir / "scratch")
        return found

    return outline.table(column)


def drop_unused() -> None:
    for kept in (_outlines, _in_memory, _in_files):
        kept.drop_unused(_UNUSED_SECONDS)


def _kept(key: tuple[str, int], column: Column, folder: Path) -> Column:
    size = column.values.nbytes + (0 if column.levels is None else column.levels.nbytes)
    if column.values.nbytes < _MAPPED_BYTES:
        _in_memory.put(key, column, size)
        return column
    # On a full disk the column is not kept, and is read again next time.
    with suppress(OSError):
        folder.mkdir(exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(column.values.data)
            file.flush()
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        column = replace(column, values=np.frombuffer(mapped, column.values.dtype))
        _in_files.put(key, column, size)
    return column
