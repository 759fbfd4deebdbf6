"""Unpacking compressed files to disk, within the limit on decompressed size."""

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.engine.data.messages import listing

_BLOCK = 2**20
# After this much output, the ratio so far predicts the final size to well within a factor of two.
_ENOUGH_TO_PREDICT = 2**26
_STREAMS: dict[str, Callable[..., Any]] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
WORKBOOK_PART = "xl/workbook.xml"


def compression_of(path: Path, head: bytes) -> str | None:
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
    limits.enforce("max_decompressed_bytes", size, "Unpacked, the file takes at least {} bytes")


def unpack(path: Path, compression: str, target: Path, limits: Limits) -> None:
    packed_size = path.stat().st_size
    with path.open("rb") as packed, target.open("wb") as unpacked:
        stream = _member(packed, limits) if compression == "zip" else _STREAMS[compression](packed)
        with stream:
            while block := stream.read(_BLOCK):
                size = unpacked.tell() + len(block)
                if size > _ENOUGH_TO_PREDICT:
                    size = max(size, size * packed_size // packed.tell() // 2)
                check_size(size, limits)
                unpacked.write(block)


def _member(packed: IO[bytes], limits: Limits) -> IO[bytes]:
    archive = zipfile.ZipFile(packed)
    files = [
        entry
        for entry in archive.infolist()
        if not entry.is_dir() and not Path(entry.filename).name.startswith(".")
    ]
    names = [entry.filename for entry in files]
    if "content.xml" in names or "xl/workbook.bin" in names:
        message = "This kind of workbook cannot be read. Save it as .xlsx or CSV."
        raise InputError("unsupported_format", message)
    if len(files) != 1:
        message = f"The zip archive holds {len(files):,} files ({listing(names)}). Send only one."
        raise InputError("unsupported_format", message)
    check_size(files[0].file_size, limits)
    return archive.open(files[0])
