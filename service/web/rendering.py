"""The page's templates, as responses."""

from functools import cache
from typing import Any

from fastapi.responses import HTMLResponse
from jinja2 import ChoiceLoader, Environment, PackageLoader

from quantinfer.reports import job_tables, pages
from quantinfer.service.web import naming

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


@cache
def _environment() -> Environment:
    shared = pages.environment()
    assert shared.loader is not None
    return shared.overlay(loader=ChoiceLoader([PackageLoader(__package__), shared.loader]))


def html_page(template: str, **values: Any) -> HTMLResponse:
    text = (
        _environment().get_template(template).render(values, job_tables=job_tables, naming=naming)
    )
    return HTMLResponse(text, headers=_HEADERS)
