"""Parsing the JSON of a request."""

import codecs
import math
from typing import Any

import pydantic_core

from quantinfer.api_schemas.errors import InputError
from quantinfer.service.refusal import Refusal


def parse_json(body: bytes) -> dict[str, Any]:
    """A JSON object, which may not hold NaN or Infinity."""
    body = body.removeprefix(codecs.BOM_UTF8)
    try:
        document = pydantic_core.from_json(body, allow_inf_nan=False)
    except ValueError:
        try:
            path = _first_not_finite(pydantic_core.from_json(body)) or []
        except ValueError as error:
            detail = f"The body is not valid JSON in UTF-8: {error}."
            raise Refusal(400, "invalid_json", detail) from None
        field = ".".join(path)
        message = "JSON has no NaN or Infinity. Give a number, or null for a missing value."
        raise InputError("invalid_spec", f"{field or 'body'}: {message}", field or None) from None
    if not isinstance(document, dict):
        message = 'The body must be a JSON object, such as {"method": "fit", ...}.'
        raise InputError("invalid_spec", message)
    return document


def _first_not_finite(value: Any) -> list[str] | None:
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            if (path := _first_not_finite(item)) is not None:
                return [str(key), *path]
    return [] if isinstance(value, float) and not math.isfinite(value) else None
