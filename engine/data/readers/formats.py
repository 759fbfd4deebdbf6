"""Recognising a file's format by its content, and reading it."""

import errno
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from quantinfer.api_schemas.datasets import ReadOptions
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.messages import quote
from quantinfer.engine.data.readers.assembly import Raw, RawColumn, assemble
from quantinfer.engine.data.readers.columnar import read_feather, read_parquet
from quantinfer.engine.data.readers.compression import choose_member, compression_of, unpack
from quantinfer.engine.data.readers.dialect import with_doubled_quotes
from quantinfer.engine.data.readers.encoding import as_utf8
from quantinfer.engine.data.readers.excel import read_excel
from quantinfer.engine.data.readers.json_text import is_json, read_json
from quantinfer.engine.data.readers.labelled import PORTABLE, SAS, SPSS, STATA, TRANSPORT
from quantinfer.engine.data.readers.rds import read_rds
from quantinfer.engine.data.readers.text import read_text, split_if_one_column
from quantinfer.engine.data.table import Table

# How each kind of file begins. A signature that could begin a header includes a control byte.
_FORMATS: list[tuple[str, bytes, Callable[[Path, ReadOptions, Limits], Raw]]] = [
    ("Parquet", rb"PAR1[\x00-\x08\x15-\x19]", read_parquet),
    ("Feather", rb"ARROW1\0|FEA1\0", read_feather),
    ("Stata", rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", STATA.read),
    ("SPSS", rb"\$FL[23]", SPSS.read),
    ("SPSS", rb"(?s).{0,200}SPSS PORT FILE", PORTABLE.read),
    ("SAS", rb"\0{12}\xc2\xea\x81\x60", SAS.read),
    ("SAS", rb"HEADER RECORD\*{7}LIB(?:RARY|V8)", TRANSPORT.read),
    ("Excel", rb"PK\x03\x04|\xd0\xcf\x11\xe0", read_excel),
    (
        "R",
        rb"RD[XAB][23]\r?\n|[XB]\n[\0\x02\x03]\0\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
        read_rds,
    ),
]
_OTHER_FILES = {
    "a PDF document": rb"%PDF-",
    "a Word document": rb"\{\\rtf\d",
    "a SAS catalog of formats": rb"\0{12}\xc2\xea\x81\x63",
    "from PROC CPORT, which only SAS can open": rb"\*\*COMPRESSED\*\* ",
    "a web page or XML": rb"(?i)(?:\xef\xbb\xbf)?\s*<(?:!doctype|html|\?xml|table)",
    "a Git LFS pointer, not the file it points to": rb"version https://git-lfs",
}
# A zip archive may hold an .rds file, which is itself compressed.
_MOST_LAYERS = 2


def read_file(path: Path, options: ReadOptions, limits: Limits) -> Table:
    """Read a data file into a table: unpack it, recognise its format, and type its columns."""
    with TemporaryDirectory(prefix="quantinfer-") as folder, _within_memory():
        scratch = Path(folder)
        path = _regular_file(path, scratch, limits)
        outermost = None
        warnings: list[Notice] = []
        for layer in range(_MOST_LAYERS):
            with _blaming("compressed"):
                if not (compression := compression_of(path, _head(path))):
                    break
                member = (
                    choose_member(path, options.sheet, warnings) if compression == "zip" else ""
                )
                if options.sheet in (member, Path(member).name):
                    options = options.model_copy(update={"sheet": None})
                unpack(path, compression, member, scratch / str(layer), limits)
            path, outermost = scratch / str(layer), outermost or compression
        raw = split_if_one_column(_read(path, options, limits, scratch), options, limits, scratch)
        raw.warnings[:0] = warnings
        raw.reading = raw.reading.model_copy(update={"compression": outermost})
        return assemble(raw, options, limits)


def _regular_file(path: Path, scratch: Path, limits: Limits) -> Path:
    """Return a seekable path to the file, within the limit on size. A pipe is copied to disk."""
    what = "The file has at least {} bytes"
    try:
        source = path.open("rb")
    except OSError as error:
        message = f"Cannot open {str(path)!r}: {error.strerror}."
        raise InputError("unreadable_file", message) from None
    with source:
        if source.seekable():
            limits.enforce("max_upload_bytes", source.seek(0, 2), what)
            return path
        with (scratch / "piped").open("wb") as copy:
            while block := source.read(2**20):
                limits.enforce("max_upload_bytes", copy.tell() + len(block), what)
                copy.write(block)
    return scratch / "piped"


def _head(path: Path) -> bytes:
    """Read the first bytes, by which formats are recognised."""
    with path.open("rb") as file:
        return file.read(256)


def _read(path: Path, options: ReadOptions, limits: Limits, scratch: Path) -> Raw:
    """Hand an unpacked file to the reader that its first bytes call for; by default,
    that of text.
    """
    head = _head(path)
    for name, signature, reader in _FORMATS:
        if re.match(signature, head):
            with _blaming(name):
                raw = reader(path, options, limits)
            raw.columns = _blaming_lazily(name, raw.columns)
            return raw
    for description, signature in _OTHER_FILES.items():
        if re.match(signature, head):
            message = f"The file is {description}. Send the data themselves, for example as CSV."
            raise InputError("unsupported_format", message)
    file = as_utf8(path, options.encoding, scratch)
    if is_json(file):
        with _blaming("JSON"):
            return read_json(file, limits)
    return read_text(file._replace(path=with_doubled_quotes(file.path, scratch)), options, limits)


@contextmanager
def _within_memory() -> Iterator[None]:
    """Turn running out of memory into an `InputError`."""
    try:
        yield
    except MemoryError:
        message = "The file needs more memory than there is. Keep only the columns that you use."
        raise InputError("limit_exceeded", message) from None


@contextmanager
def _blaming(kind: str) -> Iterator[None]:
    """Turn a library's failure into the error `unreadable_file`: damaged input raises anything."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit, ImportError, MemoryError):
        raise
    # A panic in calamine's Rust is not an Exception.
    except BaseException as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise
        message = (
            f"The {kind} file cannot be read: {quote(str(error) or type(error).__name__)}. It may "
            "be cut short, damaged or protected by a password; save it again."
        )
        raise InputError("unreadable_file", message) from error


def _blaming_lazily(kind: str, columns: Iterable[RawColumn]) -> Iterator[RawColumn]:
    """Apply `_blaming` to columns that are read only when they are asked for."""
    with _blaming(kind):
        yield from columns
