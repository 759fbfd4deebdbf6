"""Stata, SPSS and SAS files, with their labels and their own kinds of missing value."""

import mmap
import re
from collections.abc import Callable
from contextlib import suppress
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa

from quantinfer.api_schemas.datasets import Reading, ReadOptions
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.engine.data.column import SECONDS_PER_DAY
from quantinfer.engine.data.readers import readstat_process, stata
from quantinfer.engine.data.readers.arrays import timestamps
from quantinfer.engine.data.readers.assembly import Raw, RawColumn
from quantinfer.engine.data.readers.compression import check_size
from quantinfer.engine.data.readers.encoding import Decoder
from quantinfer.engine.data.stata_periods import PERIODS

# pyreadstat makes a Python object of each cell, so a large file is read in pieces.
_CELLS_PER_PIECE = 2**22
# The display formats of dates, each with the seconds in its unit and the day that it counts from.
# Stata's months, quarters and years stay the counts that they are in Stata.
_DATE_FORMATS: dict[str, dict[str, tuple[float, date]]] = {
    "stata": {
        r"%-?(?:td|d)": (SECONDS_PER_DAY, date(1960, 1, 1)),
        r"%-?t[cC]": (1e-3, date(1960, 1, 1)),
    },
    "spss": {r"[AEJS]?DATE|YMDHMS|MOYR|QYR|WKYR": (1, date(1582, 10, 14))},
    "sas": {
        r"DATETIME|DATEAMPM|MDYAMPM|NLDATM|DT[A-Z]|(?:[BE]|IS)8601D[NTZ]": (1, date(1960, 1, 1)),
        r"DATE|NLDATE|(?:[BE]|IS)8601DA|YYM|YYQ|MMDDYY|DDMMYY|MMYY|MONYY|JULIAN|WEEKDAT|WORDDAT": (
            SECONDS_PER_DAY,
            date(1960, 1, 1),
        ),
    },
}
_Texts = Callable[[Any], Any]


class Package(NamedTuple):
    """A kind of file, and the function of pyreadstat that reads it."""

    format: Literal["stata", "spss", "sas"]
    function: str

    def read(self, path: Path, options: ReadOptions, limits: Limits) -> Raw:
        """Read a file. If its text is not in one encoding, read it again and decode
        text by text.
        """
        if self == TRANSPORT:
            _refuse_several_members(path)
        with suppress(UnicodeError):
            return self._read(path, options.encoding, limits, lambda text: text)
        # Files that passed through several versions of a package mix their encodings. Latin-1
        # hands every byte over as it is, so that each text can be decoded on its own.
        decoder = Decoder(options.encoding)
        raw = self._read(path, "latin1", limits, lambda t: t and decoder(t.encode("latin1")))
        raw.warnings += decoder.warnings
        return raw

    def _read(self, path: Path, encoding: str | None, limits: Limits, mended: _Texts) -> Raw:
        """Read a file's columns and labels in pieces of rows. `mended` decodes each text."""
        read = partial(readstat_process.call, self.function, path, disable_datetime_conversion=True)
        if self != PORTABLE:
            read = partial(read, encoding=encoding)
        missing = stata.missing_double(path) if self == STATA else None

        _, meta = read(metadataonly=True)
        names = meta.column_names
        limits.enforce_shape(meta.number_rows or 0, len(names))
        if self == STATA:
            stata.require_whole(path)
        pieces: dict[str, list[pa.Array]] = {column: [] for column in names}
        step = _CELLS_PER_PIECE // max(len(names), 1) + 1
        n_rows = size = 0
        # A file need not state its number of rows, so the end is a piece that comes up short.
        while names and n_rows % step == 0 and n_rows != meta.number_rows:
            values, _ = read(row_offset=n_rows, row_limit=step)
            for column in names:
                if missing and meta.readstat_variable_types[column] == "double":
                    values[column] = np.where(values[column] == missing, np.nan, values[column])
                pieces[column].append(self._array(values.pop(column), column, meta, mended))
                size += pieces[column][-1].nbytes
            if not (n_read := len(pieces[names[0]][-1])):
                break
            n_rows += n_read
            limits.enforce_shape(n_rows, len(names))
            check_size(size, limits)
        columns = [
            RawColumn(
                mended(column) or "",
                pa.chunked_array(pieces.pop(column) or [pa.nulls(0)]),
                _value_labels(column, meta, mended),
                mended(meta.column_names_to_labels.get(column)),
                period=_period(column, meta) if self == STATA else None,
            )
            for column in names
        ]
        return Raw((columns.pop(0) for _ in names), Reading(format=self.format))

    def _array(self, values: Any, column: str, meta: Any, mended: _Texts) -> pa.Array:
        """Convert a piece of one column to Arrow: text, numbers, or dates if its format says so."""
        stored = meta.readstat_variable_types[column]
        if stored == "string":
            texts = pa.array(values, pa.large_string(), from_pandas=True).dictionary_encode()
            levels = pa.array(map(mended, texts.dictionary.to_pylist()), pa.large_string())
            return levels.take(texts.indices)
        numbers = np.array(values, dtype=float)
        for pattern, (unit, origin) in _DATE_FORMATS[self.format].items():
            if re.match(pattern, meta.original_variable_types[column] or ""):
                shift = (origin - date(1970, 1, 1)).days * SECONDS_PER_DAY
                return timestamps(numbers * unit + shift)
        return pa.array(numbers.astype(np.float32) if stored == "float" else numbers)


STATA = Package("stata", "read_dta")
SPSS = Package("spss", "read_sav")
PORTABLE = Package("spss", "read_por")
SAS = Package("sas", "read_sas7bdat")
TRANSPORT = Package("sas", "read_xport")


def _value_labels(column: str, meta: Any, mended: _Texts) -> dict[float, str]:
    """The labels of numbers. Those of extended missing values, keyed by letter, are left out."""
    labels = meta.variable_value_labels.get(column, {})
    return {float(code): mended(t) for code, t in labels.items() if isinstance(code, int | float)}


def _period(column: str, meta: Any) -> str | None:
    """What a column of Stata counts, if its format says that it is weeks, months or the like."""
    found = re.match(r"%-?t(\w)", meta.original_variable_types[column] or "")
    return PERIODS.get(found[1]) if found else None


def _refuse_several_members(path: Path) -> None:
    """Refuse a SAS transport file with several datasets, which pyreadstat would run together."""
    header = b"HEADER RECORD*******MEMB"
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if content.find(header) != content.rfind(header):
            message = "The SAS transport file holds several datasets. Export only the one you need."
            raise InputError("unsupported_format", message)
