"""The web page. All of its HTML is rendered here.

The page itself holds nobody's data. Its script fetches the parts that do, with the API key in a
header, so no cookie is ever set and no other site can act in a user's name.
"""

from functools import cache
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Request
from fastapi.responses import HTMLResponse
from jinja2 import ChoiceLoader, Environment, PackageLoader
from pydantic_core import to_json

from quantinfer.api_schemas import shorthand
from quantinfer.api_schemas.advice import AdviceRequest
from quantinfer.api_schemas.datasets import ReadOptions
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.estimator_traits import KINDS
from quantinfer.api_schemas.jobs import Job, Status
from quantinfer.api_schemas.specs import METHODS, SPECS
from quantinfer.api_schemas.specs.estimators import EstimatorSpec
from quantinfer.reports import job_tables, pages
from quantinfer.service.access import Caller, Owner, Service
from quantinfer.service.bodies import read_body
from quantinfer.service.json_body import parse_json
from quantinfer.service.routes.datasets import get_dataset
from quantinfer.service.routes.jobs import get_job, list_jobs
from quantinfer.service.routes.paging import Cursor
from quantinfer.service.routes.parameters import Wait
from quantinfer.service.store.jobs import Filter
from quantinfer.service.web import power
from quantinfer.service.web.advice import advise_on
from quantinfer.service.web.form import controls, estimator_controls

router = APIRouter(include_in_schema=False, default_response_class=HTMLResponse)

# The report is shown in a frame that inherits this policy: hence inline styles and data images.
_POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; img-src 'self' data:; "
    "style-src 'self' 'unsafe-inline'; form-action 'none'; base-uri 'none'; frame-ancestors 'none'"
)
_HEADERS = {
    "Content-Security-Policy": _POLICY,
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_JOBS_ON_A_PAGE = 25
# Enough for any form that a person fills in, and little enough to parse on the event loop.
_LARGEST_FORM_BYTES = 2**16


@cache
def _environment() -> Environment:
    shared = pages.environment()
    assert shared.loader is not None
    return shared.overlay(loader=ChoiceLoader([PackageLoader(__package__), shared.loader]))


def _html(template: str, **values: Any) -> HTMLResponse:
    text = _environment().get_template(template).render(values, job_tables=job_tables)
    return HTMLResponse(text, headers=_HEADERS)


async def _form(request: Request) -> shorthand.Texts:
    form = parse_json(await read_body(request, _LARGEST_FORM_BYTES))
    if not all(isinstance(text, str) for text in form.values()):
        raise InputError("invalid_request", "Every value of the page's form is text.")
    return {name: [text] for name, text in form.items() if text.strip()}


Form = Annotated[shorthand.Texts, Depends(_form)]


@router.get("/")
def front_page() -> HTMLResponse:
    methods = [(name, spec.about, controls(spec)) for name, spec in METHODS.items()]
    study = {"study": controls(power.PowerStudy), "study_prefix": power.PREFIX}
    estimators = {
        "estimators": KINDS,
        "estimator_options": estimator_controls(),
        "estimating": [name for name, spec in METHODS.items() if issubclass(spec, EstimatorSpec)],
    }
    options = controls(ReadOptions)
    return _html("index.html", methods=methods, read_options=options, **study, **estimators)


@router.get("/ui/datasets/{dataset_id}")
def column_pickers(dataset_id: str, owner: Owner, service: Service) -> HTMLResponse:
    return _html("columns.html", dataset=get_dataset(dataset_id, owner, service))


@router.post("/ui/advice")
async def advice_panel(owner: Owner, form: Form, service: Service) -> HTMLResponse:
    body = to_json(shorthand.read_fields(AdviceRequest, form))
    advice = await service.lanes.run(owner, len(body), advise_on, owner, body)
    return _html("advice_panel.html", advice=advice, view=pages.advice_view(advice, styled=False))


@router.post("/ui/jobs")
async def submit_form(caller: Caller, form: Form, service: Service) -> HTMLResponse:
    [job] = await service.submit(caller, to_json(shorthand.with_quick_check(_spec(form))))
    return _job_panel(job)


@router.post("/ui/studies")
async def submit_study(caller: Caller, form: Form, service: Service) -> HTMLResponse:
    own = {name: text for name, text in form.items() if name.startswith(power.PREFIX)}
    analysis = _spec({name: text for name, text in form.items() if name not in own})
    asked = {name.removeprefix(power.PREFIX): text for name, text in own.items()}
    spec = power.study_spec(analysis, asked, service.settings.limits)
    [job] = await service.submit(caller, to_json(spec))
    return _job_panel(job)


def _spec(form: shorthand.Texts) -> dict[str, Any]:
    return shorthand.read_spec({"method": form.get("method", [None])[0]}, form)


@router.get("/ui/jobs")
def job_list(
    owner: Owner, service: Service, status: Status | None = None, cursor: Cursor = None
) -> HTMLResponse:
    page = list_jobs(owner, service, Filter(status), cursor, _JOBS_ON_A_PAGE)
    return _html("jobs.html", page=page)


@router.get("/ui/jobs/{job_id}")
async def job_panel(job_id: str, owner: Owner, service: Service, wait: Wait = 0) -> HTMLResponse:
    return _job_panel(await get_job(job_id, owner, service, wait))


def _job_panel(job: Job) -> HTMLResponse:
    # An item of a batch that is not a valid spec has no method.
    title = SPECS[job.method].about.title if job.method else "Job"
    return _html("job.html", job=job, title=title)
