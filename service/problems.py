"""Every error leaves the service as a problem document."""

import logging
from collections.abc import Mapping
from http import HTTPStatus

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from quantinfer.api_schemas.errors import InputError, in_words
from quantinfer.api_schemas.problems import MEDIA_TYPE, ProblemDocument
from quantinfer.service.refusal import Refusal
from quantinfer.service.store import errors

logger = logging.getLogger(__name__)

_STORE_ERRORS: dict[type[Exception], tuple[int, str, str | None]] = {
    errors.Unavailable: (503, "store_unavailable", None),
    errors.QueueFull: (429, "queue_full", None),
    errors.QuotaExceeded: (413, "quota_exceeded", None),
    errors.KeyReused: (422, "idempotency_key_reused", "Idempotency-Key"),
    errors.KeyRevoked: (401, "invalid_key", None),
    errors.BatchGone: (404, "unknown_batch", None),
    errors.UnknownCursor: (422, "unknown_cursor", "cursor"),
    errors.CursorExpired: (410, "cursor_expired", "cursor"),
    errors.DatasetInUse: (409, "dataset_in_use", None),
    errors.DatasetGone: (422, "unknown_dataset", "dataset"),
}
_HEADERS = {
    401: {"WWW-Authenticate": "Bearer"},
    429: {"Retry-After": "5"},
    503: {"Retry-After": "5"},
}


def install(app: FastAPI) -> None:
    for kind in (
        Refusal,
        InputError,
        errors.StoreError,
        RequestValidationError,
        HTTPException,
        ClientDisconnect,
        Exception,
    ):
        app.add_exception_handler(kind, _respond)


async def _respond(request: Request, error: Exception) -> Response:
    problem = _describe(error)
    if isinstance(error, errors.Unavailable):
        logger.warning("%s (%s)", error, error.__cause__)
    headers: Mapping[str, str] = getattr(error, "headers", None) or _HEADERS.get(problem.status, {})
    return Response(problem.model_dump_json(), problem.status, headers, MEDIA_TYPE)


def _describe(error: Exception) -> ProblemDocument:
    match error:
        case Refusal():
            return error.problem
        case InputError():
            return ProblemDocument.of_input(error)
        case errors.StoreError() if type(error) in _STORE_ERRORS:
            status, code, field = _STORE_ERRORS[type(error)]
            advice = " Try again shortly." if status == 503 else ""
            return ProblemDocument.of(status, code, f"{error}{advice}", field)
        case RequestValidationError():
            # The input is not echoed: it may be huge, or hold NaN.
            fault = error.errors()[0]
            field = ".".join(str(step) for step in fault["loc"][1:]) or None
            unknown = fault["type"] == "extra_forbidden"
            text = "there is no such parameter; check its spelling" if unknown else in_words(fault)
            return ProblemDocument.of(422, "invalid_request", f"{field or 'body'}: {text}", field)
        case HTTPException():
            code = HTTPStatus(error.status_code).name.lower()
            return ProblemDocument.of(
                error.status_code, code, f"{error.detail}. /docs lists the routes."
            )
        case ClientDisconnect():
            return ProblemDocument.of(
                400, "incomplete_body", "The request ended before its body did."
            )
    return ProblemDocument.of(
        500, "internal_error", "quantinfer has a fault. Its log has the details."
    )
