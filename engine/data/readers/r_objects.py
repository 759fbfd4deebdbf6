"""R's serialisation format, as a tree of plain values. None of it is run.

A workspace holds models, functions and environments beside its data, and the format has no
index, so every kind of object must be walked through to reach the next. The rdata package stops at
several of these kinds, and takes seventy times as long as R over text.
"""

import io
import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

NA_INTEGER = -(2**31)
_HAS_ATTRIBUTES, _HAS_TAG = 1 << 9, 1 << 10


class Kind(IntEnum):
    """R's codes for the kinds of object, and for the marks that only its files have."""

    SYMBOL, PAIRS, CLOSURE, ENVIRONMENT, PROMISE, CALL, SPECIAL, BUILTIN, CHARACTERS = range(1, 10)
    LOGICAL = 10
    INTEGER, REAL, COMPLEX, TEXT, DOTS = range(13, 18)
    LIST, EXPRESSIONS, BYTECODE, POINTER, WEAK_REFERENCE, RAW, S4 = range(19, 26)
    COMPACT, PAIRS_WITH_ATTRIBUTES, CALL_WITH_ATTRIBUTES, BASE, EMPTY, REPEAT, SHARED = range(
        238, 245
    )
    PERSISTENT, PACKAGE, NAMESPACE, BASE_NAMESPACE, NO_ARGUMENT, UNBOUND = range(247, 253)
    GLOBAL, NULL, REFERENCE = range(253, 256)


_LINKED = {Kind.PAIRS, Kind.CLOSURE, Kind.PROMISE, Kind.CALL, Kind.DOTS}
_CODE_WITH_ATTRIBUTES = {Kind.PAIRS_WITH_ATTRIBUTES, Kind.CALL_WITH_ATTRIBUTES}
_CODE = {Kind.PAIRS, Kind.CALL, Kind.SHARED, *_CODE_WITH_ATTRIBUTES}


@dataclass(slots=True)
class RObject:
    """One parsed R object. Its value is an array, a list of texts or objects, or a
    symbol's name.
    """

    kind: Kind
    value: Any = None
    attributes: dict[bytes, "RObject"] = field(default_factory=dict)
    # The name of each of a list of pairs.
    tags: list[bytes] = field(default_factory=list)

    @property
    def named(self) -> dict[bytes, "RObject"]:
        """The items of a list of pairs, by name."""
        return dict(zip(self.tags, self.value or (), strict=False))


def parse(content: bytes, expand: Callable[[bytes, RObject], RObject]) -> RObject:
    """Parse an .rds or .RData file. `expand` turns a compact vector's class and state into it."""
    source = io.BytesIO(content)
    if content.startswith(b"RD"):
        source.readline()
    form = source.readline()[:1]
    stream = _Words(source) if form == b"A" else _Binary(source, ">" if form == b"X" else "<")
    version, _, _ = stream.integer(), stream.integer(), stream.integer()
    if version == 3:
        stream.text()
    return _Parser(stream, expand).item()


class _Binary:
    """Reads the values of R's binary format from a stream, in either byte order."""

    def __init__(self, source: io.BytesIO, order: str) -> None:
        self._read, self._order = source.read, order
        self._one, self._two = (struct.Struct(order + form).unpack for form in ("i", "ii"))

    def integer(self) -> int:
        """Read one 32-bit integer."""
        return int(self._one(self._read(4))[0])

    def numbers(self, length: int, dtype: str) -> np.ndarray:
        """Read an array of numbers."""
        stored = np.dtype(self._order + dtype)
        return np.frombuffer(self._read(length * stored.itemsize), stored, length).astype(dtype)

    def text(self) -> bytes | None:
        """Read one string, or None for NA."""
        return None if (length := self.integer()) < 0 else self._read(length)

    def texts(self, length: int) -> list[bytes | None]:
        """Read the strings of a character vector."""
        read, two = self._read, self._two
        return [None if (n := two(read(8))[1]) < 0 else read(n) for _ in range(length)]


class _Words:
    """Reads the values of R's text format, one to a line, as `_Binary` reads the binary one."""

    def __init__(self, source: io.BytesIO) -> None:
        self._lines = (line.strip() for line in source)

    def integer(self) -> int:
        return NA_INTEGER if (word := next(self._lines)) == b"NA" else int(word)

    def numbers(self, length: int, dtype: str) -> np.ndarray:
        read = {"i4": self.integer, "f8": self._real, "u1": lambda: int(next(self._lines), 16)}
        return np.array([read[dtype]() for _ in range(length)], dtype)

    def _real(self) -> float:
        """Read one float, which may be NA or hexadecimal."""
        word = next(self._lines).decode()
        return np.nan if word == "NA" else float.fromhex(word) if "x" in word else float(word)

    def text(self) -> bytes | None:
        """Read one escaped string, or None for NA."""
        if self.integer() < 0:
            return None
        # C's escapes, of which Python lacks only that of the question mark.
        escaped = next(self._lines).replace(b"\\?", b"?")
        return escaped.decode("unicode_escape").encode("latin1")

    def texts(self, length: int) -> list[bytes | None]:
        return [(self.integer(), self.text())[1] for _ in range(length)]


class _Parser:
    """Builds the tree of R objects from a stream of values."""

    def __init__(self, stream: _Binary | _Words, expand: Callable[..., RObject]) -> None:
        self._stream, self._expand = stream, expand
        # What later parts of the file refer to by number.
        self._seen: list[RObject] = []

    def item(self, flags: int | None = None) -> RObject:
        """Parse the next object with its attributes. Those that hold no data are only walked
        through.
        """
        stream = self._stream
        flags = stream.integer() if flags is None else flags
        found = RObject(Kind(flags & 0xFF))
        match found.kind:
            case Kind.REFERENCE:
                return self._seen[(flags >> 8 or stream.integer()) - 1]
            case kind if kind in _LINKED:
                return self._pairs(found, flags)
            case Kind.COMPACT:
                description, state, attributes = self.item(), self.item(), self.item()
                found = self._expand(description.value[0].value, state)
                return RObject(found.kind, found.value, attributes.named)
            case Kind.SYMBOL:
                found.value = self.item().value
                self._seen.append(found)
            case Kind.PERSISTENT | Kind.PACKAGE | Kind.NAMESPACE:
                stream.integer()
                stream.texts(stream.integer())
                self._seen.append(found)
            case Kind.ENVIRONMENT:
                self._seen.append(found)
                stream.integer()
                self._skip(4)
            case Kind.POINTER | Kind.WEAK_REFERENCE:
                self._seen.append(found)
                self._skip(2 * (found.kind == Kind.POINTER))
            case Kind.CHARACTERS | Kind.SPECIAL | Kind.BUILTIN:
                found.value = stream.text()
            case Kind.LOGICAL | Kind.INTEGER:
                found.value = stream.numbers(self._length(), "i4")
            case Kind.REAL | Kind.COMPLEX:
                found.value = stream.numbers(
                    self._length() * (1 + (found.kind == Kind.COMPLEX)), "f8"
                )
            case Kind.RAW:
                stream.numbers(self._length(), "u1")
            case Kind.TEXT:
                found.value = stream.texts(self._length())
            case Kind.LIST | Kind.EXPRESSIONS:
                found.value = [self.item() for _ in range(self._length())]
            case Kind.BYTECODE:
                stream.integer()
                self._skip_bytecode()
        if flags & _HAS_ATTRIBUTES:
            found.attributes = self.item().named
        return found

    def _length(self) -> int:
        """Read a vector's length, which takes two more integers if it is very long."""
        if (length := self._stream.integer()) >= 0:
            return length
        return abs(self._stream.integer()) << 32 | self._stream.integer() % 2**32

    def _pairs(self, found: RObject, flags: int) -> RObject:
        """Parse a linked list of named objects, in a loop, since a workspace may have thousands."""
        found.value = []
        while flags & 0xFF in _LINKED:
            self._skip(bool(flags & _HAS_ATTRIBUTES))
            tag = self.item().value if flags & _HAS_TAG else None
            found.tags.append(tag if isinstance(tag, bytes) else b"")
            found.value.append(self.item())
            flags = self._stream.integer()
        self.item(flags)
        return found

    def _skip(self, n_items: int) -> None:
        """Read past some objects."""
        for _ in range(n_items):
            self.item()

    def _skip_bytecode(self) -> None:
        """Read past a compiled function and its constants."""
        self.item()
        for _ in range(self._stream.integer()):
            if (kind := self._stream.integer()) == Kind.BYTECODE:
                self._skip_bytecode()
            else:
                self._skip_constant(kind)

    def _skip_constant(self, kind: int) -> None:
        """Read past one constant of a compiled function, whose calls are linked in
        their own way.
        """
        integer = self._stream.integer
        while kind in _CODE:
            if kind == Kind.SHARED:
                _, kind = integer(), integer()
            self._skip(1 + (kind in _CODE_WITH_ATTRIBUTES))
            self._skip_constant(integer())
            kind = integer()
        if kind == Kind.REPEAT:
            integer()
        else:
            self.item()
