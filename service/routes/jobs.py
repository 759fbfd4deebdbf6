from collections.abc import AsyncIterator
from contextlib import aclosing, suppress
from typing import Annotated

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.sse import EventSourceResponse

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.jobs import DryRun, Job, JobBatch, JobPage
from quantinfer.api_schemas.results import Result
from quantinfer.service.access import Caller, Owner, Service
from quantinfer.service.backend import unknown
from quantinfer.service.bodies import read_body
from quantinfer.service.dry_run import try_job
from quantinfer.service.ids import is_id
from quantinfer.service.openapi import reference, request_body
from quantinfer.service.refusal import Refusal
from quantinfer.service.routes.paging import PAGE_SIZE, Cursor, Limit, cut
from quantinfer.service.routes.parameters import BY_METADATA, Chosen, IdempotencyKey, Wait
from quantinfer.service.store.blobs import job_folder
from quantinfer.service.store.errors import Unavailable

router = APIRouter(tags=["jobs"])

_SPEC = reference("JobSpec")
_BATCH = {
    "type": "object",
    "properties": {"jobs": {"type": "array", "items": _SPEC, "minItems": 1}},
    "required": ["jobs"],
    "additionalProperties": False,
}


async def _own_job(job_id: str, owner: Owner, service: Service) -> Job:
    return await service.job(owner, job_id)


OwnJob = Annotated[Job, Depends(_own_job)]


@router.get("/v1/jobs/{job_id}")
async def get_job(job_id: str, owner: Owner, service: Service, wait: Wait = 0) -> Job:
    return await service.wait(owner, job_id, wait)


@router.post(
    "/v1/jobs",
    status_code=202,
    response_model=Job,
    responses={200: {"model": DryRun, "description": "The answer to a dry run."}},
    openapi_extra=request_body({"application/json": _SPEC}),
)
async def submit_job(
    request: Request,
    response: Response,
    caller: Caller,
    service: Service,
    key: IdempotencyKey = None,
    dry_run: Annotated[bool, Query(description="Give the job's cost, and queue nothing.")] = False,
) -> Job | Response:
    """Queue a job. Whatever can be found wrong without fitting is refused now, with 422."""
    body = await read_body(request, service.settings.max_request_bytes)
    if dry_run:
        answer = await try_job(service.lanes, caller.owner, body)
        return Response(answer.model_dump_json(), media_type="application/json")
    [job] = await service.submit(caller, body, key)
    response.headers["Location"] = f"/v1/jobs/{job.id}"
    return job


@router.post(
    "/v1/jobs/batch", status_code=202, openapi_extra=request_body({"application/json": _BATCH})
)
async def submit_batch(
    request: Request, caller: Caller, service: Service, key: IdempotencyKey = None
) -> JobBatch:
    """Queue many jobs: all of them, or none if one is at fault. See also /v1/batches."""
    if request.query_params.get("dry_run", "false").lower() not in ("false", "0"):
        message = "dry_run: a dry run is of one job. Send it to /v1/jobs."
        raise InputError("invalid_request", message, "dry_run")
    body = await read_body(request, service.settings.max_request_bytes)
    return JobBatch(jobs=await service.submit(caller, body, key, many=True))


@router.get("/v1/jobs", openapi_extra=BY_METADATA)
def list_jobs(
    owner: Owner,
    service: Service,
    chosen: Chosen,
    cursor: Cursor = None,
    limit: Limit = PAGE_SIZE,
) -> JobPage:
    jobs, next_cursor = cut(service.store.jobs.page(owner, chosen, cursor, limit + 1), limit)
    return JobPage(jobs=jobs, next_cursor=next_cursor)


@router.get("/v1/jobs/{job_id}/result", response_model=Result)
async def get_result(job_id: str, owner: Owner, service: Service) -> Response:
    """409 until the job has succeeded."""
    return Response(await service.result(owner, job_id), media_type="application/json")


@router.get("/v1/jobs/{job_id}/events", response_class=EventSourceResponse)
async def follow_job(job: OwnJob, owner: Owner, service: Service) -> AsyncIterator[Job]:
    """Server-sent events: a `Job` in each `data:` line, now and at each change, until it ends."""
    # The status line is gone by then, so a deletion or an outage can only end the stream.
    with suppress(Refusal, Unavailable):
        async with aclosing(service.follow(owner, job.id)) as states:
            async for state in states:
                yield state


@router.post("/v1/jobs/{job_id}/cancel")
async def cancel_job(job: OwnJob, owner: Owner, service: Service) -> Job:
    """Stop a job. One that has already ended is returned as it is."""
    await service.write(service.store.jobs.cancel, owner, job.id)
    return await service.job(owner, job.id)


@router.delete("/v1/jobs/{job_id}", status_code=204)
async def delete_job(job_id: str, owner: Owner, service: Service) -> None:
    """Remove a job and its result, and stop it if it is running."""
    if not (is_id(job_id) and await service.write(service.store.jobs.delete, owner, job_id)):
        raise unknown("job")
    await service.remove_blobs(job_folder(job_id))
