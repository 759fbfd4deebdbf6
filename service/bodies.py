"""Reading the bodies of requests, within limits."""

import asyncio
import os
import tempfile
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from pathlib import Path

from fastapi import Request
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header

from quantinfer.api_schemas.errors import InputError
from quantinfer.service.refusal import Refusal
from quantinfer.service.store.errors import Unavailable

_WRITE_BYTES = 2**20


async def _stream(request: Request, limit: int, setting: str) -> AsyncIterator[bytes]:
    detail = f"The request is over the limit of {limit:,} bytes. "
    if setting == "MAX_REQUEST_BYTES":
        detail += f"Upload the data as a dataset, or raise QUANTINFER_{setting}."
    else:
        detail += f"Compress the file, drop columns, or raise QUANTINFER_{setting}."
    refusal = Refusal(413, "limit_exceeded", detail)
    if int(request.headers.get("content-length", 0)) > limit:
        raise refusal
    async for piece in request.stream():
        if (limit := limit - len(piece)) < 0:
            raise refusal
        yield piece


async def read_body(request: Request, limit: int) -> bytes:
    return b"".join([piece async for piece in _stream(request, limit, "MAX_REQUEST_BYTES")])


@asynccontextmanager
async def scratch_file(folder: Path) -> AsyncIterator[Path]:
    """A path that is removed afterwards. A disk that fails meanwhile is an outage."""
    try:
        folder.mkdir(exist_ok=True)
        descriptor, name = tempfile.mkstemp(dir=folder)
        os.close(descriptor)
        try:
            yield Path(name)
        finally:
            await asyncio.to_thread(Path(name).unlink, missing_ok=True)
    except OSError as error:
        raise Unavailable("The service's disk is full or cannot be written.") from error


async def receive_file(request: Request, path: Path, limit: int) -> None:
    """Stream to `path` the file that is the body, or the one file of a multipart body."""
    kind, parameters = parse_options_header(request.headers.get("content-type"))
    buffer = bytearray()
    form = None
    if kind.lower() == b"multipart/form-data":
        form = _Form(parameters.get(b"boundary"), buffer.extend)
    with path.open("wb") as file:
        async for piece in _stream(request, limit, "MAX_UPLOAD_BYTES"):
            (form.feed if form else buffer.extend)(piece)
            if len(buffer) >= _WRITE_BYTES:
                await asyncio.to_thread(file.write, buffer)
                buffer.clear()
        await asyncio.to_thread(file.write, buffer)
    if form and not form.complete:
        raise _bad_form("it has no file, or is cut short")


class _Form:
    """Passes on the content of a form's only part."""

    def __init__(self, boundary: bytes | None, write: Callable[[bytes], None]) -> None:
        if not boundary:
            raise _bad_form("its Content-Type has no boundary")
        self.complete = False
        self._parts = 0
        try:
            self._parser = MultipartParser(
                boundary,
                {
                    "on_part_begin": self._begin,
                    "on_part_data": lambda data, start, end: write(data[start:end]),
                    "on_end": self._end,
                },
            )
        except FormParserError as error:
            raise _bad_form(str(error)) from None

    def feed(self, piece: bytes) -> None:
        try:
            self._parser.write(piece)
        except FormParserError as error:
            raise _bad_form(str(error)) from None

    def _begin(self) -> None:
        self._parts += 1
        if self._parts > 1:
            # Ignoring a field such as `sheet` would silently read the wrong data.
            message = (
                "The form has more than one part. Send only the file, and put reading options "
                "in the URL, as in ?sheet=2."
            )
            raise InputError("invalid_request", message)

    def _end(self) -> None:
        self.complete = self._parts == 1


def _bad_form(reason: str) -> Refusal:
    return Refusal(400, "invalid_form", f"The multipart body cannot be read: {reason}.")
