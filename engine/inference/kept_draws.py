"""The raw draws that a resampling method keeps beside its result, with `keep_draws`."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

# What `draws_part` stores of one coefficient, with its draw, term and quantile.
KEPT_DRAW_BYTES = 12


def draws_part(
    start: int, coefficients: np.ndarray, terms: Sequence[str], quantiles: Sequence[float]
) -> dict[str, np.ndarray]:
    """Return what a chunk adds for `keep_draws`: (draws, quantiles, terms) values as Parquet.

    It names its own rows, so it is read with no prepared job. NaN marks a value that is not used.
    """
    import pyarrow.parquet as pq

    draw, quantile, term = np.indices(coefficients.shape).reshape(3, -1)
    values = coefficients.ravel()
    table = pa.table(
        {
            "draw": start + draw,
            "term": pa.DictionaryArray.from_arrays(term, pa.array(terms)),
            "quantile": np.array(quantiles)[quantile],
            "estimate": pa.array(values, mask=np.isnan(values)),
        }
    )
    sink = pa.BufferOutputStream()
    pq.write_table(
        table,
        sink,
        use_dictionary=["term", "quantile"],
        column_encoding={"draw": "DELTA_BINARY_PACKED"},
        write_statistics=False,
        store_schema=False,
    )
    return {"kept_draws": np.frombuffer(sink.getvalue().to_pybytes(), np.uint8)}


def draw_batches(parts: Iterable[dict[str, np.ndarray]]) -> Iterator[pa.RecordBatch]:
    """Yield the draws that a job's parts keep, a part at a time and in one schema."""
    import pyarrow.parquet as pq

    for part in parts:
        if "kept_draws" in part:
            content = pa.BufferReader(pa.py_buffer(part["kept_draws"]))
            yield from pq.ParquetFile(content).iter_batches(use_threads=False)
