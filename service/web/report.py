"""A job's report, tables and figures, by route."""

from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response

from quantinfer.api_schemas.results import Result
from quantinfer.reports import files
from quantinfer.reports.pages import CONTENT_SECURITY_POLICY
from quantinfer.reports.presentation import Presentation
from quantinfer.service.access import Owner, Service
from quantinfer.service.openapi import file_reply
from quantinfer.service.side_process import Context

router = APIRouter(tags=["jobs"])

Format = Literal[
    "html", "text", "markdown", "latex", "csv", "dta", "docx", "xlsx", "png", "svg", "pdf"
]
MEDIA_TYPES = {
    "html": "text/html",
    "text": "text/plain",
    "markdown": "text/markdown",
    "latex": "text/x-tex",
    "csv": "text/csv",
    "dta": "application/x-stata-dta",
    "docx": "application/vnd.openxmlformats-officedocument.wordprocessingml.document",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    "png": "image/png",
    "svg": "image/svg+xml",
    "pdf": "application/pdf",
}
HEADERS = {"Content-Security-Policy": CONTENT_SECURITY_POLICY, "X-Content-Type-Options": "nosniff"}


@router.get(
    "/v1/jobs/{job_id}/report",
    response_class=Response,
    responses=file_reply(*MEDIA_TYPES.values()),
)
async def get_report(
    job_id: str,
    owner: Owner,
    service: Service,
    format: Format = "html",
    table: Annotated[str | None, Query(description="One table, such as estimates.")] = None,
    figure: Annotated[str | None, Query(description="Which figure, such as clusters.")] = None,
    term: Annotated[list[str] | None, Query(description="Terms to show, not the target.")] = None,
) -> Response:
    """The self-contained HTML report, or its tables or one of its figures in another format."""
    result = await service.result(owner, job_id)
    content = await service.lanes.reports.run(owner, _render, result, format, table, figure, term)
    return Response(content, media_type=MEDIA_TYPES[format], headers=HEADERS)


def _render(
    context: Context,
    result: bytes,
    name: str,
    table: str | None,
    figure: str | None,
    terms: list[str] | None,
) -> bytes:
    options = Presentation.of({"terms": terms})
    return files.as_bytes(Result.model_validate_json(result), name, table, figure, options)
