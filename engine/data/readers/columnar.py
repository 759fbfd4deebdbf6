"""Parquet and Feather."""

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from quantinfer.api_schemas.datasets import Reading, ReadOptions
from quantinfer.api_schemas.limits import Limits
from quantinfer.engine.data.readers.assembly import Raw, RawColumn
from quantinfer.engine.data.readers.compression import check_size
from quantinfer.engine.data.storage import descriptions

_TEXT_TYPES = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


def read_parquet(path: Path, options: ReadOptions, limits: Limits) -> Raw:
    """Read a Parquet file one column at a time, within the limits on size."""
    import pyarrow.parquet as pq

    metadata = pq.read_metadata(path)
    schema = metadata.schema.to_arrow_schema()
    groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
    limits.enforce_shape(sum(group.num_rows for group in groups), len(schema))
    check_size(sum(group.total_byte_size for group in groups), limits)
    texts = [field.name for field in schema if field.type in _TEXT_TYPES]

    def columns() -> Iterator[RawColumn]:
        """Yield the file's columns. Nested ones are left empty."""
        size = 0
        # Text stays a dictionary until it is known how large it would be when spelt out.
        with pq.ParquetFile(path, read_dictionary=texts) as file:
            described = descriptions(file.schema_arrow)
            for index, field in enumerate(schema):
                if pa.types.is_nested(field.type):
                    yield RawColumn(field.name, pa.nulls(metadata.num_rows, pa.list_(pa.null())))
                    continue
                array = file.reader.read_column(index)
                if field.type in _TEXT_TYPES and pa.types.is_dictionary(array.type):
                    size += sum(map(_spelt_size, array.chunks))
                    check_size(size, limits)
                    array = array.cast(pa.large_binary())
                yield RawColumn(field.name, array, **described.get(field.name, {}))

    return Raw(columns(), Reading(format="parquet"))


def _spelt_size(chunk: pa.DictionaryArray) -> int:
    """Count the bytes that dictionary-coded text would take once it is written out."""
    return pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0


def read_feather(path: Path, options: ReadOptions, limits: Limits) -> Raw:
    """Read a Feather (Arrow IPC) file, within the limits on size."""
    from pyarrow import dataset, feather

    with pa.OSFile(str(path)) as source:
        is_version_1 = source.read(4) == b"FEA1"
        if is_version_1:
            # Never compressed, so it is no larger in memory than on disk.
            table = feather.read_table(path)
        else:
            reader = pa.ipc.open_file(source)
            n_rows = dataset.IpcFileFormat().make_fragment(source).count_rows()
            limits.enforce_shape(n_rows, len(reader.schema))
            batches, size = [], 0
            for index in range(reader.num_record_batches):
                batches.append(reader.get_batch(index))
                size += batches[-1].nbytes
                check_size(size, limits)
            table = pa.Table.from_batches(batches, reader.schema)
    # Arrow trusts a file's offsets unless it is asked to check them.
    table.validate(full=True)
    arrays = table.columns
    columns = (RawColumn(name, arrays.pop(0)) for name in table.column_names)
    return Raw(columns, Reading(format="feather"))
