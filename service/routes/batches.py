from typing import Annotated, Literal

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.responses import FileResponse, StreamingResponse

from quantinfer.api_schemas.batches import Batch, BatchPage, BatchStatus, EventPage, EventType
from quantinfer.api_schemas.errors import InputError
from quantinfer.service import batch_results
from quantinfer.service.access import Caller, Owner, Service
from quantinfer.service.backend import unknown
from quantinfer.service.bodies import read_body
from quantinfer.service.ids import is_id
from quantinfer.service.openapi import PARQUET, file_reply, reference, request_body
from quantinfer.service.refusal import Refusal
from quantinfer.service.routes.paging import PAGE_SIZE, Cursor, Limit, cut
from quantinfer.service.routes.parameters import (
    BY_METADATA,
    ByMetadata,
    CreatedAfter,
    IdempotencyKey,
    ScratchFile,
    Wait,
    only_known_parameters,
)

router = APIRouter(tags=["batches"], dependencies=[Depends(only_known_parameters)])

_MEDIA_TYPES = {"jsonl": "application/jsonl", "parquet": PARQUET, "csv": "text/csv"}


async def _own_batch(batch_id: str, owner: Owner, service: Service) -> Batch:
    return await service.batch(owner, batch_id)


OwnBatch = Annotated[Batch, Depends(_own_batch)]


@router.post(
    "/v1/batches",
    status_code=202,
    openapi_extra=request_body({"application/json": reference("BatchRequest")}),
)
async def create_batch(
    request: Request,
    response: Response,
    caller: Caller,
    service: Service,
    key: IdempotencyKey = None,
) -> Batch:
    """Check and queue many jobs. One that is at fault fails alone, and the others run."""
    body = await read_body(request, service.settings.max_request_bytes)
    batch = await service.submit_batch(caller, body, key)
    response.headers["Location"] = f"/v1/batches/{batch.id}"
    return batch


@router.get("/v1/batches", openapi_extra=BY_METADATA)
def list_batches(
    owner: Owner,
    service: Service,
    metadata: ByMetadata,
    status: BatchStatus | None = None,
    created_after: CreatedAfter = None,
    cursor: Cursor = None,
    limit: Limit = PAGE_SIZE,
) -> BatchPage:
    found = service.store.batches.page(owner, status, created_after, metadata, cursor, limit + 1)
    batches, next_cursor = cut(found, limit)
    return BatchPage(batches=batches, next_cursor=next_cursor)


@router.get("/v1/batches/{batch_id}")
async def get_batch(batch_id: str, owner: Owner, service: Service, wait: Wait = 0) -> Batch:
    """The batch now, or with `wait` as soon as all its jobs have ended."""
    return await service.wait_for_batch(owner, batch_id, wait)


@router.get(
    "/v1/batches/{batch_id}/results",
    response_class=Response,
    responses=file_reply(*_MEDIA_TYPES.values()),
)
async def get_batch_results(
    batch: OwnBatch,
    owner: Owner,
    service: Service,
    path: ScratchFile,
    table: Annotated[str | None, Query(description="Such as estimates or tests.")] = None,
    format: Annotated[
        Literal["jsonl", "parquet", "csv"] | None,
        Query(description="By default jsonl, or parquet for a `table`."),
    ] = None,
    partial: Annotated[bool, Query(description="Give the jobs that have ended so far.")] = False,
) -> Response:
    """A line of JSON for each job, as `BatchItem`, or one tidy table of them all."""
    if not (batch.finished or partial):
        detail = (
            f"{batch.counts.ended:,} of the batch's {batch.counts.total:,} jobs have ended. Wait "
            f"with GET /v1/batches/{batch.id}?wait=30, or ask for those with ?partial=true."
        )
        raise Refusal(409, "batch_unfinished", detail)
    form = format or ("parquet" if table else "jsonl")
    if form == "jsonl":
        if table:
            raise InputError("invalid_request", "format: a table is parquet or csv", "format")
        lines = batch_results.lines(service.store, owner, batch.id)
        return StreamingResponse(lines, media_type=_MEDIA_TYPES[form])
    arguments = owner, batch.id, table or "estimates", form, path
    await service.lanes.reports.run(owner, batch_results.write_table, *arguments)
    return FileResponse(path, media_type=_MEDIA_TYPES[form], filename=f"batch-{batch.id}.{form}")


@router.post("/v1/batches/{batch_id}/cancel")
async def cancel_batch(batch: OwnBatch, owner: Owner, service: Service) -> Batch:
    """Stop the jobs that have not ended. The results of the others stay."""
    await service.write(service.store.batches.cancel, owner, batch.id)
    return await service.batch(owner, batch.id)


@router.delete("/v1/batches/{batch_id}", status_code=204)
async def delete_batch(batch_id: str, owner: Owner, service: Service) -> None:
    """Stop and remove a batch, with its jobs and their results."""
    delete = service.store.batches.delete
    folders = await service.write(delete, owner, batch_id) if is_id(batch_id) else None
    if folders is None:
        raise unknown("batch")
    await service.remove_blobs(*folders)


@router.get("/v1/events")
async def list_events(
    owner: Owner,
    service: Service,
    cursor: Annotated[
        str | None,
        Query(
            pattern="^([0-9]{1,18}|now)$",
            description="The last `next_cursor`, or `now`. By default, from the oldest event.",
        ),
    ] = None,
    type: EventType | None = None,
    wait: Wait = 0,
    limit: Limit = PAGE_SIZE,
) -> EventPage:
    """Your jobs and batches in the order in which they ended. `wait` waits for the next."""
    if cursor == "now":
        _, last_seen = await service.read(service.store.events.extent, owner)
        return await service.events(owner, last_seen, type, limit, wait)
    return await service.events(owner, int(cursor) if cursor else None, type, limit, wait)
