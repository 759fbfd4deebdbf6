"""From a file to a table.

Importing this package loads NumPy and no other heavy library; JAX is never loaded.
"""

from quantinfer.engine.data.column import Column, Labels
from quantinfer.engine.data.sources import (
    read_table,
    table_from_arrays,
    table_from_columns,
    table_from_frame,
)
from quantinfer.engine.data.storage import load_table, write_table
from quantinfer.engine.data.table import Table

__all__ = [
    "Column",
    "Labels",
    "Table",
    "load_table",
    "read_table",
    "table_from_arrays",
    "table_from_columns",
    "table_from_frame",
    "write_table",
]
