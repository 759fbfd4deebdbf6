"""What the service shows to people: the web page, reports, advice and the API's own page."""

from fastapi import FastAPI
from fastapi.staticfiles import StaticFiles

from quantinfer.service.web import advice, api_page, downloads, page, report


def install(app: FastAPI) -> None:
    for module in (report, advice, page, downloads, api_page):
        app.include_router(module.router)
    app.mount("/static/swagger", StaticFiles(packages=[("fastapi_offline", "static")]))
    app.mount("/static", StaticFiles(packages=[(__name__, "static")]))
    api_page.add_examples(app)
