"""What the page offers of finished jobs: each table and figure, and several jobs side by side."""

import base64
from typing import Annotated, NamedTuple
from urllib.parse import urlencode

from fastapi import APIRouter, Query, Response
from fastapi.responses import HTMLResponse

from quantinfer.api_schemas.jobs import Job
from quantinfer.api_schemas.results import Result
from quantinfer.reports import files, pages, paper_table, reading, tables
from quantinfer.reports.grid import Grid
from quantinfer.reports.presentation import Presentation
from quantinfer.service.access import Owner, Service
from quantinfer.service.side_process import Context
from quantinfer.service.web import naming
from quantinfer.service.web.rendering import html_page
from quantinfer.service.web.report import HEADERS, MEDIA_TYPES, Format

router = APIRouter(include_in_schema=False, default_response_class=HTMLResponse)

# Each format's button and suffix.
_FORMATS = {
    "html": ("Report", "html"),
    "latex": ("LaTeX", "tex"),
    "docx": ("Word", "docx"),
    "xlsx": ("Excel", "xlsx"),
    "csv": ("CSV", "csv"),
    "pdf": ("PDF", "pdf"),
    "png": ("PNG", "png"),
    "svg": ("SVG", "svg"),
}
_PRINTED, _IMAGES = ["latex", "docx", "xlsx"], ["pdf", "png", "svg"]
_MOST_COMPARED = 12
Compared = Annotated[list[str], Query(min_length=1, max_length=_MOST_COMPARED)]


class Download(NamedTuple):
    label: str
    path: str
    name: str


class Offer(NamedTuple):
    """A table or a figure, with a download for each of its formats."""

    title: str
    downloads: list[Download]


def _offer(
    title: str, route: str, query: dict[str, object], stem: str, formats: list[str]
) -> Offer:
    downloads = []
    for name in formats:
        label, suffix = _FORMATS[name]
        path = f"{route}?{urlencode(query | {'format': name}, doseq=True)}"
        downloads.append(Download(label, path, f"{stem}.{suffix}"))
    return Offer(title, downloads)


def _in_words(name: str) -> str:
    return name.replace("_", " ").capitalize()


@router.get("/ui/jobs/{job_id}/downloads")
async def job_downloads(job_id: str, owner: Owner, service: Service) -> HTMLResponse:
    job, result = await service.job(owner, job_id), await service.result(owner, job_id)
    whole, each = await service.lanes.reports.run(owner, _offers, job, result)
    return html_page("downloads.html", whole=whole, each=each)


def _offers(context: Context, job: Job, content: bytes) -> tuple[Offer, list[Offer]]:
    """Return the downloads of the whole result, and those of each of its tables and figures."""
    result, stem = Result.model_validate_json(content), naming.download_stem(job)
    route = f"v1/jobs/{job.id}/report"
    whole = _offer("Download", route, {}, stem, ["html", *_PRINTED, "csv"])
    whole.downloads.append(Download("JSON", f"v1/jobs/{job.id}/result", f"{stem}.json"))
    each = []
    if result.estimates:
        title, formats = "Table for a paper, with stars", [*_PRINTED, "csv"]
        each.append(_offer(title, "ui/comparison/file", {"job": job.id}, f"{stem}_paper", formats))
    # A table that is printed in several blocks has its title on the first.
    titles: dict[str, str] = {}
    for grid in tables.main_grids(result) + tables.further_grids(result):
        titles.setdefault(grid.name, grid.title)
    tidy = [name for name, rows in reading.records(result).items() if rows]
    for name in dict.fromkeys([*titles, *tidy]):
        formats = (_PRINTED if name in titles else []) + (["csv"] if name in tidy else [])
        title = f"Table: {titles.get(name) or _in_words(name)}"
        each.append(_offer(title, route, {"table": name}, f"{stem}_{name}", formats))
    spec = result.provenance.spec
    kept = {
        "draws": spec.get("keep_draws"),
        "replications": job.method == "simulation" and spec.get("keep_replications", True),
    }
    for name in filter(kept.get, kept):
        parquet = Download("Parquet", f"v1/jobs/{job.id}/{name}", f"{stem}_{name}.parquet")
        each.append(Offer(f"Table: All the {name}", [parquet]))
    for kind, terms, _ in pages.figure_list(result):
        name, query = "other_terms" if terms else kind, {"figure": kind, "term": terms or []}
        each.append(
            _offer(f"Figure: {_in_words(name)}", route, {**query}, f"{stem}_{name}", _IMAGES)
        )
    return whole, each


@router.get("/ui/comparison")
async def comparison(job: Compared, owner: Owner, service: Service) -> HTMLResponse:
    jobs = [await service.job(owner, job_id) for job_id in job]
    results = [await service.result(owner, job_id) for job_id in job]
    grid, figure = await service.lanes.reports.run(owner, _compared, jobs, results)
    route, stem = "ui/comparison/file", naming.download_stem(*jobs)
    offers = [
        _offer("Table", route, {"job": job}, stem, [*_PRINTED, "csv"]),
        _offer("Figure", route, {"job": job}, stem, _IMAGES),
    ]
    return html_page("comparison.html", jobs=jobs, grid=grid, figure=figure, offers=offers)


@router.get("/ui/comparison/file")
async def comparison_file(
    job: Compared, format: Format, owner: Owner, service: Service
) -> Response:
    jobs = [await service.job(owner, job_id) for job_id in job]
    results = [await service.result(owner, job_id) for job_id in job]
    content = await service.lanes.reports.run(owner, _file, jobs, results, format)
    return Response(content, media_type=MEDIA_TYPES[format], headers=HEADERS)


def _presentation(jobs: list[Job], results: list[Result]) -> Presentation:
    """Ask for stars, and title the columns by their files if those differ."""
    names = [naming.of(job).file for job in jobs]
    # A family has a column for each member, under titles of its own.
    titled = len(set(names)) > 1 and all(result.family is None for result in results)
    return Presentation(stars=True, titles=names if titled else [])


def _compared(context: Context, jobs: list[Job], contents: list[bytes]) -> tuple[Grid, str]:
    """Return the table of some results, and their figure as the source of an image."""
    results = list(map(Result.model_validate_json, contents))
    options = _presentation(jobs, results)
    grid = paper_table.paper_table(results, options)
    encoded = base64.b64encode(files.together(results, "svg", options)).decode()
    return grid, f"data:image/svg+xml;base64,{encoded}"


def _file(context: Context, jobs: list[Job], contents: list[bytes], name: str) -> bytes:
    results = list(map(Result.model_validate_json, contents))
    return files.together(results, name, _presentation(jobs, results))
