"""The OpenAPI page, with its assets served from here and a runnable example of each method."""

import random
from typing import Any

from fastapi import APIRouter, FastAPI
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import HTMLResponse

from quantinfer.reports.catalogue import METHODS

router = APIRouter(include_in_schema=False)


@router.get("/docs")
async def api_page() -> HTMLResponse:
    return get_swagger_ui_html(
        openapi_url="openapi.json",
        title="quantinfer API",
        swagger_js_url="static/swagger/swagger-ui-bundle.js",
        swagger_css_url="static/swagger/swagger-ui.css",
        swagger_favicon_url="static/icon.svg",
        # Swagger's validator is a service on the internet.
        swagger_ui_parameters={"validatorUrl": None, "defaultModelsExpandDepth": 0},
    )


def _experiment(n_clusters: int, size: int, *, whole_clusters: bool = False) -> dict[str, Any]:
    """Make up data in which d raises y by 1."""
    noise = random.Random(0)
    shocks = [noise.gauss(0, 0.3) for _ in range(n_clusters)]
    clusters = [row // size for row in range(n_clusters * size)]
    treated = [(cluster if whole_clusters else row) % 2 for row, cluster in enumerate(clusters)]
    outcomes = [
        round(d + shocks[cluster] + noise.gauss(0, 1), 3)
        for d, cluster in zip(treated, clusters, strict=True)
    ]
    return {"y": outcomes, "d": treated, "cluster": clusters}


def _job_examples() -> dict[str, dict[str, Any]]:
    model = {"formula": "y ~ d", "cluster": "cluster", "quantiles": [0.25, 0.5, 0.75]}
    many, few = _experiment(24, 5), _experiment(7, 18)
    fields: dict[str, dict[str, Any]] = {
        "wild_bootstrap": model | {"data": many},
        "crk": model | {"data": few},
        "placebo": {"formula": "y ~ 1", "cluster": "cluster", "treatment": "d"}
        | {"data": _experiment(8, 12, whole_clusters=True)},
        "subsampling": model | {"data": many},
        "permutation": {"formula": "y ~ d", "data": {name: many[name] for name in ("y", "d")}},
        "fit": model | {"data": many},
        "simulation": {
            "process": {"name": "clustered", "clusters": 8, "assignment": "within"},
            "grid": {"effect": [0, 0.5, 1]},
            "methods": [{"method": "crk"} | model],
            "replications": 100,
        },
    }
    return {
        name: {"summary": f"{name}: {entry.purpose}", "value": {"method": name} | fields[name]}
        for name, entry in METHODS.items()
    }


def add_examples(app: FastAPI) -> None:
    generate = app.openapi

    def openapi() -> dict[str, Any]:
        document = generate()
        question = {"formula": "y ~ d", "cluster": "cluster", "data": _experiment(6, 20)}
        for path, examples in (
            ("/v1/jobs", _job_examples()),
            ("/v1/advice", {"advice": {"summary": "Six clusters", "value": question}}),
        ):
            content = document["paths"][path]["post"]["requestBody"]["content"]
            content["application/json"]["examples"] = examples
        return document

    app.openapi = openapi  # type: ignore[method-assign]
