"""The web page: its form, advice and jobs.

The page itself holds nobody's data. Its script fetches the parts that do, with the API key in a
header, so no cookie is ever set and no other site can act in a user's name.
"""

from typing import Annotated, Any

from fastapi import APIRouter, Depends, Request
from fastapi.responses import HTMLResponse, JSONResponse
from pydantic_core import to_json

from quantinfer.api_schemas import shorthand
from quantinfer.api_schemas.advice import Advice, AdviceRequest
from quantinfer.api_schemas.datasets import ReadOptions
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.estimator_traits import KINDS
from quantinfer.api_schemas.jobs import Job, Status
from quantinfer.api_schemas.specs import METHODS, SPECS
from quantinfer.api_schemas.specs.estimators import EstimatorSpec
from quantinfer.engine.advice import parse_request
from quantinfer.engine.advice.several_outcomes import advise_on_all
from quantinfer.reports import pages
from quantinfer.service import intake
from quantinfer.service.access import Caller, Owner, Service
from quantinfer.service.bodies import read_body
from quantinfer.service.json_body import parse_json
from quantinfer.service.routes.datasets import get_dataset
from quantinfer.service.routes.jobs import get_job, list_jobs
from quantinfer.service.routes.paging import Cursor
from quantinfer.service.routes.parameters import Wait
from quantinfer.service.side_process import Context
from quantinfer.service.store.jobs import Filter
from quantinfer.service.web import naming, power, reopening
from quantinfer.service.web.form import as_typed, controls, estimator_controls
from quantinfer.service.web.rendering import html_page

router = APIRouter(include_in_schema=False, default_response_class=HTMLResponse)

_JOBS_ON_A_PAGE = 25
# Enough for any form that a person fills in, and little enough to parse on the event loop.
_LARGEST_FORM_BYTES = 2**16


async def _form(request: Request) -> dict[str, list[str]]:
    form = parse_json(await read_body(request, _LARGEST_FORM_BYTES))
    if not all(isinstance(text, str) for text in form.values()):
        raise InputError("invalid_request", "Every value of the page's form is text.")
    return {name: [text] for name, text in form.items() if text.strip()}


Form = Annotated[dict[str, list[str]], Depends(_form)]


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
    return html_page("index.html", methods=methods, read_options=options, **study, **estimators)


@router.get("/ui/datasets/{dataset_id}")
def column_pickers(dataset_id: str, owner: Owner, service: Service) -> HTMLResponse:
    return html_page("columns.html", dataset=get_dataset(dataset_id, owner, service))


@router.post("/ui/advice")
async def advice_panel(owner: Owner, form: Form, service: Service) -> HTMLResponse:
    question = parse_request(shorthand.read_fields(AdviceRequest, form))
    advice = await service.lanes.run(owner, 0, _advise, owner, question)
    answer = {
        "specs": [
            {name: as_typed(value) for name, value in each.spec.items()}
            for each in advice.methods
            if each.spec is not None
        ],
        "target": advice.target,
        "retargeted": any(notice.code == "interaction_tested" for notice in advice.warnings),
    }
    view = pages.advice_view(advice, styled=False)
    return html_page("advice_panel.html", answer=answer, view=view)


def _advise(context: Context, owner: str, question: AdviceRequest) -> Advice:
    dataset, limits = str(question.dataset), context.settings.limits
    return intake.with_table(context, owner, dataset, advise_on_all, question, limits)


@router.post("/ui/jobs")
async def submit_form(caller: Caller, form: Form, service: Service) -> HTMLResponse:
    metadata = naming.take_metadata(form)
    spec = shorthand.with_quick_check(_spec(form))
    [job] = await service.submit(caller, to_json(spec | {"metadata": metadata}))
    return _job_panel(job)


@router.post("/ui/studies")
async def submit_study(caller: Caller, form: Form, service: Service) -> HTMLResponse:
    metadata = naming.take_metadata(form)
    own = {name: text for name, text in form.items() if name.startswith(power.PREFIX)}
    analysis = _spec({name: text for name, text in form.items() if name not in own})
    asked = power.read_study({name.removeprefix(power.PREFIX): own[name] for name in own})
    owner = caller.owner
    spec = await service.lanes.run(owner, 0, power.study_spec, owner, analysis, asked)
    [job] = await service.submit(caller, to_json(spec | {"metadata": metadata}))
    return _job_panel(job)


def _spec(form: shorthand.Texts) -> dict[str, Any]:
    return shorthand.read_spec({"method": form.get("method", [""])[0]}, form)


@router.get("/ui/jobs")
def job_list(
    owner: Owner, service: Service, status: Status | None = None, cursor: Cursor = None
) -> HTMLResponse:
    page = list_jobs(owner, service, Filter(status), cursor, _JOBS_ON_A_PAGE)
    return html_page("jobs.html", page=page)


@router.get("/ui/jobs/{job_id}")
async def job_panel(job_id: str, owner: Owner, service: Service, wait: Wait = 0) -> HTMLResponse:
    return _job_panel(await get_job(job_id, owner, service, wait))


@router.get("/ui/jobs/{job_id}/form")
async def job_form(job_id: str, owner: Owner, service: Service) -> JSONResponse:
    if (form := reopening.form_of(await service.job(owner, job_id))) is None:
        raise InputError("invalid_request", "The page's form cannot describe this job.")
    return JSONResponse(form)


def _job_panel(job: Job) -> HTMLResponse:
    # An item of a batch that is not a valid spec has no method.
    title = SPECS[job.method].about.title if job.method else "Job"
    return html_page("job.html", job=job, title=title, reopens=reopening.form_of(job) is not None)
