"""The OpenAPI page, with its assets served from here and a runnable example of each method."""

import random
from typing import Any

from fastapi import APIRouter, FastAPI
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import HTMLResponse

from quantinfer.api_schemas import shorthand
from quantinfer.api_schemas.specs import SPECS
from quantinfer.api_schemas.specs.base import ModelSpec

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


def _pupils(flags: str) -> dict[str, list[Any]]:
    """Make up those columns of examples/star.csv that some flags name. Small classes add 20."""
    noise = random.Random(0)
    rows = []
    for school in range(21, 45):
        location = ("urban", "inner-city", "rural")[(school - 21) // 8]
        level = noise.gauss(900, 6)
        for pupil in range(24 if location == "urban" else 6):
            small = pupil % 2
            rows.append(
                {"score": round(level + 20 * small + noise.gauss(0, 20), 2), "small": small}
                | {"aide": int(pupil % 6 == 0), "girl": int(noise.random() < 0.5)}
                | {"school": school, "location": location}
            )
    return {name: [row[name] for row in rows] for name in rows[0] if name in flags}


def _job_examples() -> dict[str, dict[str, Any]]:
    examples = {}
    for name, spec in SPECS.items():
        fields = shorthand.read_spec({"method": name}, shorthand.example_texts(name))
        if issubclass(spec, ModelSpec):
            fields["data"] = _pupils(str(spec.about.example))
        examples[name] = {"summary": f"{name}: {spec.about.purpose}", "value": fields}
    return examples


def add_examples(app: FastAPI) -> None:
    generate = app.openapi

    def openapi() -> dict[str, Any]:
        document = generate()
        question = {"formula": "score ~ small", "cluster": "school"}
        asked = question | {"data": _pupils(str(question))}
        for path, examples in (
            ("/v1/jobs", _job_examples()),
            ("/v1/advice", {"advice": {"summary": "Schools", "value": asked}}),
        ):
            content = document["paths"][path]["post"]["requestBody"]["content"]
            content["application/json"]["examples"] = examples
        return document

    app.openapi = openapi  # type: ignore[method-assign]
