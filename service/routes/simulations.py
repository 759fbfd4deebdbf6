from collections.abc import Callable
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response
from fastapi.responses import FileResponse

from quantinfer.api_schemas.jobs import PartialResult
from quantinfer.service import replications
from quantinfer.service.access import Owner, Service
from quantinfer.service.openapi import PARQUET, file_reply
from quantinfer.service.routes.jobs import OwnJob
from quantinfer.service.routes.parameters import ScratchFile

router = APIRouter(tags=["simulations"])

_MEDIA_TYPES = {"parquet": PARQUET, "json": "application/json"}
Format = Annotated[
    Literal["parquet", "json"],
    Query(description="`json` is a list of blocks of rows, each an object of columns."),
]


@router.get("/v1/jobs/{job_id}/partial", response_model=PartialResult)
async def get_partial_result(job: OwnJob, owner: Owner, service: Service) -> Response:
    """A simulation's findings so far, whether it is running, cancelled or done."""
    findings = await service.lanes.run(owner, 0, replications.partial_result, job)
    return Response(findings, media_type="application/json")


def _add_kept_table(name: str, write: Callable[..., None], description: str) -> None:
    """Add the route of a table that is kept beside a job's result."""

    @router.get(
        f"/v1/jobs/{{job_id}}/{name}",
        name=f"get_{name}",
        description=description,
        response_class=FileResponse,
        responses=file_reply(*_MEDIA_TYPES.values()),
    )
    async def get(
        job: OwnJob, owner: Owner, service: Service, path: ScratchFile, format: Format = "parquet"
    ) -> FileResponse:
        await service.lanes.run(owner, 0, write, job, path, format)
        return FileResponse(
            path, media_type=_MEDIA_TYPES[format], filename=f"{name}-{job.id}.{format}"
        )


_add_kept_table(
    "replications",
    replications.write_replications,
    "The tests and estimates of each replication that has finished.",
)
_add_kept_table(
    "draws",
    replications.write_draws,
    "The coefficients of each draw that has finished, if the job set `keep_draws`.",
)
