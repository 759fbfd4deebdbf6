"""The OpenAPI page, with its assets served from here and a runnable example of each method."""

import random
import re
from itertools import product
from typing import Any

from fastapi import APIRouter, FastAPI
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import HTMLResponse

from quantinfer.api_schemas import shorthand
from quantinfer.api_schemas.estimator_traits import KINDS
from quantinfer.api_schemas.specs import SPECS
from quantinfer.api_schemas.specs.base import ModelSpec

router = APIRouter(include_in_schema=False)

_ESTIMATORS: dict[str, dict[str, Any]] = {
    "instrumental": {"formula": "wage ~ age | trained ~ offered"},
    "moments": {"formula": "wage ~ trained | worker", "cluster": "worker", "time": "year"},
    "rif": {"formula": "wage ~ trained + age"},
    "reweighted": {"formula": "wage ~ trained + age"},
    "censored": {"formula": "capped ~ trained + age", "censored_above": 18},
}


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


def _workers(flags: str) -> dict[str, list[Any]]:
    """Make up the named columns for 40 workers in 8 years. Most take the training on offer."""
    noise = random.Random(0)
    rows = []
    for worker, year in product(range(1, 41), range(2001, 2009)):
        offered = int(noise.random() < 0.5)
        trained, age = int(noise.random() < 0.1 + 0.8 * offered), year - 1980 + worker % 20
        wage = round(10 + 2 * trained + 0.1 * age + noise.gauss(0, 2), 2)
        rows.append(
            {"wage": wage, "capped": min(wage, 18), "trained": trained, "offered": offered}
            | {"age": age, "worker": worker, "year": year}
        )
    named = re.findall(r"\w+", flags)
    return {name: [row[name] for row in rows] for name in rows[0] if name in named}


def _states(flags: str) -> dict[str, list[Any]]:
    """Make up the named columns for 30 states in 4 years. Two cohorts of 8 raise wages by 10%."""
    noise = random.Random(0)
    rows = []
    for state, year, _ in product(range(30), range(2011, 2015), range(2)):
        policy = int(state < 16 and year >= 2013 + state // 8)
        pay = round(noise.lognormvariate(3 + 0.1 * policy, 0.2), 2)
        rows.append({"pay": pay, "policy": policy, "state": state + 1, "year": year})
    return {name: [row[name] for row in rows] for name in rows[0] if name in flags}


def _job_examples() -> dict[str, dict[str, Any]]:
    examples = {}
    for name, spec in SPECS.items():
        fields = shorthand.read_spec({"method": name}, shorthand.example_texts(name))
        if issubclass(spec, ModelSpec):
            made_up = _pupils if spec.about.example_file == "star.csv" else _states
            fields["data"] = made_up(str(spec.about.example))
        examples[name] = {"summary": f"{name}: {spec.about.purpose}", "value": fields}
    for name, fields in _ESTIMATORS.items():
        fields = {"method": "fit", "estimator": name, "quantiles": [0.25, 0.5, 0.75]} | fields
        summary = f"fit by {name}: {KINDS[name].estimates}"
        examples[name] = {"summary": summary, "value": fields | {"data": _workers(str(fields))}}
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
