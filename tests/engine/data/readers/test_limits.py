"""Past a limit, the refusal is clear and comes before the memory is spent."""

import gzip
import io
import json
import struct
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from quantinfer.api_schemas.limits import Limits
from quantinfer.engine.data import table_from_columns, table_from_frame
from tests.engine.data.study import N, read, refusal, study
from tests.requirements import require

FRAME = study()
WRITERS = {
    "csv": lambda file: FRAME.to_csv(file, index=False),
    "json": lambda file: FRAME.to_json(file, orient="records"),
    "parquet": FRAME.to_parquet,
    "feather": FRAME.to_feather,
    "stata": lambda file: FRAME.to_stata(file, write_index=False),
    "excel": lambda file: FRAME.to_excel(file, index=False),
}
SHAPE = {"max_rows": N, "max_columns": 5, "max_cells": 5 * N}


@pytest.mark.parametrize("form", WRITERS)
def test_each_limit_holds_exactly(form, tmp_path):
    buffer = io.BytesIO()
    WRITERS[form](buffer)
    content = buffer.getvalue()
    exact = {**SHAPE, "max_upload_bytes": len(content)}
    assert read(tmp_path, content, Limits(**exact)).n_rows == N
    for name, value in exact.items():
        error = refusal(read, tmp_path, content, Limits(**{name: value - 1}))
        assert error.code == "limit_exceeded"
        assert f"QUANTINFER_{name.upper()}" in error.message
    packed = gzip.compress(content)
    error = refusal(read, tmp_path, packed, Limits(max_decompressed_bytes=len(content) - 1))
    assert "QUANTINFER_MAX_DECOMPRESSED_BYTES" in error.message


@pytest.mark.parametrize("name", SHAPE)
def test_limits_hold_for_data_in_memory(name):
    limits = Limits(**{name: SHAPE[name] - 1})
    assert refusal(table_from_frame, FRAME, limits).code == "limit_exceeded"
    assert refusal(table_from_columns, FRAME.to_dict("list"), limits).code == "limit_exceeded"


def test_limits_come_from_the_environment(monkeypatch):
    monkeypatch.setenv("QUANTINFER_MAX_ROWS", "7")
    assert Limits().max_rows == 7


def write_small_files_of_huge_data(folder):
    (folder / "gzip").write_bytes(gzip.compress(b"1,2\n" * 2**22) * 2000)
    (folder / "long line").write_bytes(gzip.compress(b"1," * 2**22) * 4)
    (folder / "sparse json").write_text(json.dumps([{str(i % 30_000): 1} for i in range(60_000)]))
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(folder / "corners")
    texts = pa.DictionaryArray.from_arrays(np.zeros(10**5, np.int32), ["x" * 10**6])
    pq.write_table(pa.table({"text": texts}), folder / "repeated text", store_schema=False)
    pd.DataFrame({"y": [1.0]}).to_stata(folder / "stata", version=114, write_index=False)
    stata = (folder / "stata").read_bytes()
    (folder / "stata").write_bytes(stata[:6] + struct.pack("<i", 2 * 10**9) + stata[10:])
    # R's serialisation of 1:2e9.
    words = b"3 262400 197888 5 UTF-8 238 2 1 262153 14 compact_intseq 2 1 262153 4 base 2 13 1 13"
    words += b" 254 14 3 2000000000 1 1 254 "
    (folder / "r sequence").write_bytes(b"A\n" + words.replace(b" ", b"\n"))


def test_small_files_of_huge_data_are_refused_under_a_memory_cap(tmp_path):
    require(sys.platform == "linux", "Linux's limit on a process's data")
    write_small_files_of_huge_data(tmp_path)
    script = """
import json, pathlib, resource, sys
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.engine.data import read_table
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
resource.setrlimit(resource.RLIMIT_FSIZE, (2**27, 2**27))
codes = {}
for path in pathlib.Path(sys.argv[1]).iterdir():
    try:
        read_table(path, None, Limits())
    except InputError as error:
        codes[path.name] = error.code
print(json.dumps(codes))
"""
    done = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == {path.name: "limit_exceeded" for path in tmp_path.iterdir()}
