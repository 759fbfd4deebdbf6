from collections.abc import AsyncIterator
from pathlib import Path
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, Query, Response
from fastapi.responses import FileResponse

from quantinfer.api_schemas.jobs import PartialResult
from quantinfer.service import replications
from quantinfer.service.access import Owner, Service
from quantinfer.service.bodies import scratch_file
from quantinfer.service.routes.jobs import OwnJob

router = APIRouter(tags=["simulations"])

_MEDIA_TYPES = {"parquet": "application/vnd.apache.parquet", "json": "application/json"}
Format = Annotated[
    Literal["parquet", "json"],
    Query(description="`json` is a list of blocks of rows, each an object of columns."),
]


async def _scratch_file(service: Service) -> AsyncIterator[Path]:
    """As a dependency, it lasts until the response has been sent."""
    async with scratch_file(service.scratch) as path:
        yield path


@router.get("/v1/jobs/{job_id}/partial", response_model=PartialResult)
async def get_partial_result(job: OwnJob, owner: Owner, service: Service) -> Response:
    """A simulation's findings so far, whether it is running, cancelled or done."""
    findings = await service.lanes.run(owner, 0, replications.partial_result, job)
    return Response(findings, media_type="application/json")


@router.get(
    "/v1/jobs/{job_id}/replications",
    response_class=FileResponse,
    responses={200: {"content": {media: {} for media in _MEDIA_TYPES.values()}}},
)
async def get_replications(
    job: OwnJob,
    owner: Owner,
    service: Service,
    path: Annotated[Path, Depends(_scratch_file)],
    format: Format = "parquet",
) -> FileResponse:
    """The tests and estimates of each replication that has finished."""
    await service.lanes.run(owner, 0, replications.write_replications, job, path, format)
    return FileResponse(
        path, media_type=_MEDIA_TYPES[format], filename=f"replications-{job.id}.{format}"
    )


@router.get(
    "/v1/jobs/{job_id}/draws",
    response_class=FileResponse,
    responses={200: {"content": {media: {} for media in _MEDIA_TYPES.values()}}},
)
async def get_draws(
    job: OwnJob,
    owner: Owner,
    service: Service,
    path: Annotated[Path, Depends(_scratch_file)],
    format: Format = "parquet",
) -> FileResponse:
    """The coefficients of each draw that has finished, if the job set `keep_draws`."""
    await service.lanes.run(owner, 0, replications.write_draws, job, path, format)
    return FileResponse(path, media_type=_MEDIA_TYPES[format], filename=f"draws-{job.id}.{format}")
