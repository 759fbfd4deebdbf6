"""HTTP requests to the service, repeated through passing faults."""

import os
import uuid
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any
from urllib.parse import quote

import httpx
import tenacity
from pydantic import BaseModel, ValidationError
from pydantic_core import to_json

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.jobs import METADATA_PREFIX
from quantinfer.api_schemas.problems import ProblemDocument
from quantinfer.errors import ServiceError

DEFAULT_URL = "http://127.0.0.1:8000"
_PASSING = (429, 502, 503, 504)
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
# A server that has never answered is more likely absent than restarting.
_FIRST_CONTACT_ATTEMPTS = 3
_BACKOFF = tenacity.wait_random_exponential(multiplier=0.25, max=8)
_TIMEOUT = httpx.Timeout(120, connect=10)
# The service reads a whole upload, checks a whole batch or writes a whole table before it answers.
LONG_TIMEOUT = httpx.Timeout(3600, connect=10)
# A long poll returns at once when the work ends, so these only set how often progress is shown.
POLL_SECONDS = {True: 1.0, False: 30.0}
PAGE_SIZE = 1000


class Transport:
    """Every request that goes through here must be safe to repeat."""

    def __init__(self, url: str | None, api_key: str | None, retry_seconds: float) -> None:
        url = url or os.environ.get("QUANTINFER_URL") or DEFAULT_URL
        key = (api_key or os.environ.get("QUANTINFER_API_KEY") or "").strip()
        if not (key.isascii() and key.isprintable()):
            raise InputError("invalid_key", "The API key has stray characters. Copy it again.")
        address = _address(url)
        self._retry_seconds = retry_seconds
        self._answered = False
        self.http = httpx.Client(
            base_url=address,
            headers={"Authorization": f"Bearer {key}"} if key else {},
            timeout=_TIMEOUT,
            # A proxy that the environment names cannot reach this machine's loopback.
            trust_env=address.host not in _LOOPBACK,
        )
        self.url = str(address.copy_with(userinfo=b"")).rstrip("/")

    def request(
        self,
        method: str,
        path: str,
        file: Path | None = None,
        into: Path | None = None,
        **parts: Any,
    ) -> bytes:
        """Return the body of a successful response, or raise what the problem document says.

        A `file` is sent as the body. With `into`, the response's body goes to that path instead.
        """
        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception_type(httpx.TransportError)
            | tenacity.retry_if_result(lambda response: response.status_code in _PASSING),
            wait=_pause,
            stop=self._give_up,
            retry_error_callback=lambda state: state.outcome and state.outcome.result(),
        )
        try:
            response = retrying(self._send, method, path, file, into, parts)
        except httpx.HTTPError as error:
            message = (
                f"The service at {self.url} does not answer ({error or type(error).__name__}). "
                "Check the address, or start one with `quantinfer serve`."
            )
            raise ServiceError("unreachable", message) from error
        if response.is_success:
            return b"" if into else response.content
        try:
            problem = ProblemDocument.model_validate_json(response.content)
        except ValidationError:
            message = (
                f"{self.url} answered {response.status_code} {response.reason_phrase}, and not as "
                "quantinfer does. Check the address."
            )
            raise ServiceError("unexpected_response", message, response.status_code) from None
        failure = as_error(problem)
        if isinstance(failure, ServiceError):
            failure.request_id = response.headers.get("X-Request-Id")
        raise failure

    def listing(
        self, name: str, kind: type[BaseModel], query: dict[str, Any], limit: int | None
    ) -> list[Any]:
        """Return up to `limit` entries of the list /v1/NAME, whose pages are of a `kind`."""
        entries: list[Any] = []
        while limit is None or len(entries) < limit:
            query["limit"] = min(PAGE_SIZE, limit - len(entries)) if limit else PAGE_SIZE
            page = dict(kind.model_validate_json(self.request("GET", f"/v1/{name}", params=query)))
            entries += page[name]
            if page["next_cursor"] is None:
                break
            query["cursor"] = page["next_cursor"]
        return entries

    def _send(
        self, method: str, path: str, file: Path | None, into: Path | None, parts: dict[str, Any]
    ) -> httpx.Response:
        if into is not None:
            with self.http.stream(method, path, timeout=LONG_TIMEOUT, **parts) as response:
                if response.is_success:
                    with into.open("wb") as target:
                        target.writelines(response.iter_bytes())
                else:
                    response.read()
        elif file is None:
            response = self.http.request(method, path, **parts)
        else:
            with file.open("rb") as body:
                parts = parts | {"content": body, "timeout": LONG_TIMEOUT}
                response = self.http.request(method, path, **parts)
        self._answered = True
        return response

    def _give_up(self, state: tenacity.RetryCallState) -> bool:
        if not self._answered and state.attempt_number >= _FIRST_CONTACT_ATTEMPTS:
            return True
        return state.idle_for + state.upcoming_sleep > self._retry_seconds


def path_of(collection: str, given_id: str, field: str) -> str:
    """Return the path of a job or a batch, whatever text was given as its id."""
    if not given_id.strip().strip("."):
        raise InputError(
            "invalid_request", f"Give the {field}'s id, as `submit` returned it.", field
        )
    return f"/v1/{collection}/{quote(given_id.strip(), safe='')}"


def query_of(metadata: Mapping[str, str] | None = None, **values: Any) -> dict[str, Any]:
    """Return the parameters that are set, with one for each key of `metadata`."""
    values |= {METADATA_PREFIX + key: text for key, text in (metadata or {}).items()}
    return {
        name: value.isoformat() if isinstance(value, date) else value
        for name, value in values.items()
        if value is not None
    }


def idempotency_header(key: str | None) -> dict[str, str]:
    """Return the header that makes a submission safe to repeat, with a new key if none is given."""
    key = key or uuid.uuid4().hex
    if not (key.isascii() and key.isprintable() and key == key.strip()):
        message = "An idempotency key is ASCII text with no space at either end."
        raise InputError("invalid_request", message, "idempotency_key")
    return {"Idempotency-Key": key}


def as_json(fields: dict[str, Any]) -> bytes:
    try:
        return to_json(fields)
    except ValueError as error:
        raise InputError("invalid_spec", f"The spec is not plain data. {error}") from None


def _address(url: str) -> httpx.URL:
    try:
        address = httpx.URL(url if "://" in url else f"http://{url}")
    except httpx.InvalidURL:
        address = httpx.URL()
    if address.scheme not in ("http", "https") or not address.host:
        message = f"{url} is not a service's address. Write it like {DEFAULT_URL}."
        raise InputError("invalid_url", message, "url")
    return address


def _pause(state: tenacity.RetryCallState) -> float:
    asked = ""
    if state.outcome is not None and not state.outcome.failed:
        asked = state.outcome.result().headers.get("Retry-After", "")
    return max(_BACKOFF(state), float(asked) if asked.isdecimal() else 0)


def as_error(problem: ProblemDocument) -> Exception:
    """A fault in the spec or the data is the same error as it is in process."""
    if problem.status in (413, 422):
        return InputError(problem.code, problem.detail, problem.field)
    return ServiceError(problem.code, problem.detail, problem.status)
