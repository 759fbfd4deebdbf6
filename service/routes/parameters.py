"""Parameters that several routes take."""

from collections.abc import AsyncIterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

from fastapi import Depends, Header, Query, Request
from fastapi.dependencies.models import Dependant
from pydantic import AfterValidator

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.jobs import METADATA_PREFIX, Name, Status
from quantinfer.service.access import Caller, Service
from quantinfer.service.bodies import scratch_file
from quantinfer.service.store.jobs import Filter

_LONGEST_WAIT_SECONDS = 300
# No job has more keys, and each is a condition in a query.
_MOST_METADATA_FILTERS = 16

IdempotencyKey = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        pattern="^[ -~]{1,255}$",
        description="Repeating a request with the same key returns what it made, unless that was "
        "cancelled.",
    ),
]
Wait = Annotated[
    float,
    Query(
        ge=0,
        allow_inf_nan=False,
        description=f"The most seconds to wait, cut to {_LONGEST_WAIT_SECONDS}.",
    ),
    AfterValidator(lambda seconds: min(seconds, _LONGEST_WAIT_SECONDS)),
]
CreatedAfter = Annotated[
    datetime | None,
    Query(description="In UTC, unless it names a zone."),
    AfterValidator(lambda moment: moment and moment.replace(tzinfo=moment.tzinfo or UTC)),
]

# For a route's `openapi_extra`. OpenAPI gives parameters of any name as the keys of an object.
BY_METADATA: dict[str, Any] = {
    "parameters": [
        {
            "name": "metadata",
            "in": "query",
            "description": 'Each is a parameter of its own, as in {"metadata.KEY": "VALUE"}.',
            "style": "form",
            "explode": True,
            "schema": {"type": "object", "additionalProperties": {"type": "string"}},
        }
    ]
}


async def _metadata(request: Request) -> dict[str, str]:
    """Return the keys and values of the parameters that read `metadata.KEY=VALUE`."""
    pairs = [
        (name.removeprefix(METADATA_PREFIX), value)
        for name, value in request.query_params.multi_items()
        if name.startswith(METADATA_PREFIX)
    ]
    if len(pairs) > min(len(dict(pairs)), _MOST_METADATA_FILTERS):
        message = f"Filter by at most {_MOST_METADATA_FILTERS} keys of the metadata, each once."
        raise InputError("invalid_request", message, "metadata")
    return dict(pairs)


ByMetadata = Annotated[dict[str, str], Depends(_metadata)]


async def _chosen(
    metadata: ByMetadata,
    status: Status | None = None,
    method: Name | None = None,
    dataset: Name | None = None,
    batch: Name | None = None,
    user: Name | None = None,
    custom_id: Name | None = None,
    created_after: CreatedAfter = None,
) -> Filter:
    return Filter(status, method, batch, user, custom_id, dataset, created_after, metadata)


Chosen = Annotated[Filter, Depends(_chosen)]


async def _scratch_file(service: Service) -> AsyncIterator[Path]:
    """As a dependency, it lasts until the response has been sent."""
    async with scratch_file(service.scratch) as path:
        yield path


ScratchFile = Annotated[Path, Depends(_scratch_file)]


async def only_known_parameters(request: Request, caller: Caller) -> None:
    """Refuse a parameter that the route does not take: a misspelt filter would list everything."""
    known = _parameters_of(request.scope["route"].dependant)
    for name in request.query_params:
        if (METADATA_PREFIX if name.startswith(METADATA_PREFIX) else name) not in known:
            message = f"{name[:200]}: there is no such parameter; check its spelling"
            raise InputError("invalid_request", message, name[:200])


def _parameters_of(dependant: Dependant) -> set[str]:
    own = {field.alias for field in dependant.query_params}
    if dependant.call is _metadata:
        own.add(METADATA_PREFIX)
    return own.union(*map(_parameters_of, dependant.dependencies))
