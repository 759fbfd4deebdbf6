"""Bringing a text file into UTF-8."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.messages import quote

_BLOCK = 2**20
# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Bytes that are not UTF-8, as `surrogateescape` leaves them, and their Windows-1252 meaning.
_WINDOWS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
_NUL_BEFORE_TEXT = re.compile(r"\0\d")
_ESCAPED_WORD = re.compile(r"\w{0,20}[\udc80-\udcff][\w\udc80-\udcff]{0,20}")


class Utf8File(NamedTuple):
    """A text file in UTF-8, with the encoding that it had before."""

    path: Path
    original_encoding: str
    n_lines: int
    warnings: list[Notice]


def as_utf8(path: Path, declared: str | None, scratch: Path) -> Utf8File:
    """Return the file itself if it is UTF-8 already, or else a converted copy."""
    with path.open("rb") as file:
        head = file.read(4096)
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    encoding = marked or (declared and known_encoding(declared)) or _unmarked_utf16(head)
    if not encoding and (n_lines := _count_utf8_lines(path)) is not None:
        return Utf8File(path, "utf-8", n_lines, [])
    copy = scratch / "utf-8"
    example = ""
    # Undeclared text is decoded byte by byte, since appending files mixes their encodings.
    errors = "strict" if encoding else "surrogateescape"
    with (
        path.open(encoding=encoding or "utf-8", errors=errors, newline="") as source,
        copy.open("w", encoding="utf-8", newline="") as target,
    ):
        try:
            while block := source.read(_BLOCK):
                if not encoding and not block.isascii():
                    word = None if example else _ESCAPED_WORD.search(block)
                    example = word[0].translate(_WINDOWS) if word else example
                    block = block.translate(_WINDOWS)
                target.write(_without_padding(block))
        except UnicodeError:
            message = f"The file is not {encoding} text throughout. Check the option `encoding`."
            raise InputError("wrong_encoding", message, "encoding") from None
    warnings = _assumed(example)
    return Utf8File(
        copy, encoding or ("cp1252" if example else "utf-8"), _count_utf8_lines(copy) or 0, warnings
    )


class Decoder:
    """Decodes the separate texts of a binary file, each of which may be UTF-8 or older."""

    def __init__(self, declared: str | None = None) -> None:
        self._declared = declared and known_encoding(declared)
        self._example = ""

    def __call__(self, text: bytes) -> str:
        """Decode one text as UTF-8, or else by the declared encoding or as Windows-1252."""
        try:
            return text.decode()
        except UnicodeDecodeError:
            if self._declared:
                return text.decode(self._declared, "replace")
        decoded = text.decode(errors="surrogateescape").translate(_WINDOWS)
        self._example = self._example or decoded
        return decoded

    @property
    def warnings(self) -> list[Notice]:
        """The warning that Windows-1252 was assumed, if it was for any text so far."""
        return _assumed(self._example)


def _assumed(example: str) -> list[Notice]:
    """Warn that Windows-1252 was assumed, if there is an `example` of text that needed it."""
    message = (
        f"Text that is not UTF-8 was read as Windows-1252, which gives {quote(example)}. If that "
        "is wrong, set the reading option `encoding`, such as cp1250 or cp1251."
    )
    return [Notice(code="encoding_assumed", message=message)] if example else []


def known_encoding(name: str) -> str:
    """Return Python's name for a text encoding, and refuse a name that is none."""
    try:
        # Unlike a lookup, this also refuses the codecs that are not for text, such as zlib.
        "a".encode(name)
        found = codecs.lookup(name).name
    except (LookupError, ValueError):
        found = None
    if found in (None, "punycode", "idna"):
        message = f"{quote(name)} is not an encoding. Try utf-8, cp1252, cp1250 or cp1251."
        raise InputError("invalid_option", message, "encoding")
    return found


def _unmarked_utf16(head: bytes) -> str | None:
    """Recognise UTF-16 that has no byte-order mark, by every other byte being zero."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _count_utf8_lines(path: Path) -> int | None:
    """Count the lines, or return None if the file is not UTF-8 free of NUL."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    n_lines = 0
    with path.open("rb") as file:
        try:
            while block := file.read(_BLOCK):
                if b"\0" in block:
                    return None
                decoder.decode(block)
                n_lines += block.count(b"\n") or block.count(b"\r")
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return None
    return n_lines


def _without_padding(block: str) -> str:
    """Remove the NUL that fixed-width exports leave after text. Other control codes mean binary."""
    if "\0" not in block:
        return block
    if _CONTROL.search(block) or not block.strip("\0") or _NUL_BEFORE_TEXT.search(block):
        message = (
            "The file is not text, nor Parquet, Feather, Stata, SPSS, SAS, Excel or R data. Save "
            "it in one of these formats, or as CSV."
        )
        raise InputError("unsupported_format", message)
    return block.replace("\0", "")
