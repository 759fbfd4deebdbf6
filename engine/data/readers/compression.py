"""Unpacking compressed files to disk, within the limit on decompressed size."""

import bz2
import gzip
import lzma
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.messages import listing, quote

_BLOCK = 2**20
# After this much output, the ratio so far predicts the final size to well within a factor of two.
_ENOUGH_TO_PREDICT = 2**26
_STREAMS: dict[str, Callable[..., Any]] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
WORKBOOK_PART = "xl/workbook.xml"
_DOCUMENTS = {"word/document.xml": "Word", "ppt/presentation.xml": "PowerPoint"}
# What comes with data: documents, pictures and programs.
_NOT_DATA = re.compile(
    r"(?i)read[-_ ]?me|licen[cs]e|citation|code[-_ ]?book|dictionary|changelog|manifest|thumbs\.db"
    r"|\.(?:md|pdf|docx?|rtf|html?|tex|bib|png|jpe?g|log|smcl|a?do|[rq]md|r|py|ipynb|sps|sas|m)$"
)


def compression_of(path: Path, head: bytes) -> str | None:
    """Name a file's compression from its first bytes, or None. An .xlsx workbook counts as none."""
    if head.startswith(b"\x1f\x8b"):
        return "gzip"
    if head.startswith(b"BZh") and head[4:10] == b"1AY&SY":
        return "bzip2"
    if head.startswith(b"\xfd7zXZ\x00"):
        return "xz"
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            return None if WORKBOOK_PART in archive.namelist() else "zip"
    return None


def check_size(size: int, limits: Limits) -> None:
    """Refuse a file that takes more than the limit once it is unpacked."""
    limits.enforce("max_decompressed_bytes", size, "Unpacked, the file takes at least {} bytes")


def unpack(path: Path, compression: str, member: str, target: Path, limits: Limits) -> None:
    """Decompress a file, or a `member` of a zip archive, to `target`, stopping early if
    too large.
    """
    packed_size = path.stat().st_size
    with path.open("rb") as packed, target.open("wb") as unpacked:
        stream = _member(packed, member, limits) if member else _STREAMS[compression](packed)
        with stream:
            while block := stream.read(_BLOCK):
                size = unpacked.tell() + len(block)
                if size > _ENOUGH_TO_PREDICT:
                    size = max(size, size * packed_size // packed.tell() // 2)
                check_size(size, limits)
                unpacked.write(block)


def not_data(program: str) -> InputError:
    """Return the refusal of a document that was made in Word or the like."""
    message = (
        f"The file is a {program} document, and not a data file. If it holds a table, copy that "
        "into a spreadsheet, and save it as .xlsx or CSV."
    )
    return InputError("unsupported_format", message)


def choose_member(path: Path, wanted: str | None, warnings: list[Notice]) -> str:
    """The file of a zip archive that `wanted` names, or else its only data file."""
    with zipfile.ZipFile(path) as archive:
        names = [n for n in archive.namelist() if n[-1:] != "/" and Path(n).name[:1] != "."]
    if program := next((_DOCUMENTS[name] for name in names if name in _DOCUMENTS), None):
        raise not_data(program)
    if "content.xml" in names or "xl/workbook.bin" in names:
        message = "This kind of workbook cannot be read. Save it as .xlsx or CSV."
        raise InputError("unsupported_format", message)
    named = [name for name in names if wanted in (name, Path(name).name)]
    if len(named) == 1 or len(names) == 1:
        return (named or names)[0]
    data = [name for name in names if not _NOT_DATA.search(Path(name).name)]
    if len(data) != 1:
        message = (
            f"The zip archive holds {len(names):,} files ({listing(names)}). Send only one, or "
            "name one in the reading option `sheet`."
        )
        raise InputError("unsupported_format", message)
    message = (
        f"The zip archive holds {listing(names)}, and {quote(data[0])} was read. To read another, "
        "name it in the reading option `sheet`."
    )
    warnings.append(Notice(code="file_assumed", message=message))
    return data[0]


def _member(packed: IO[bytes], name: str, limits: Limits) -> IO[bytes]:
    """Open one file of a zip archive, unless its stated size is over the limit."""
    archive = zipfile.ZipFile(packed)
    check_size(archive.getinfo(name).file_size, limits)
    return archive.open(name)
