"""The parts of the OpenAPI document that FastAPI cannot infer from the routes.

Job bodies are parsed away from the event loop, so no route declares them as parameters.
"""

import json
from typing import Any

from fastapi import FastAPI
from pydantic import BaseModel, TypeAdapter

from quantinfer.api_schemas.problems import MEDIA_TYPE, ProblemDocument
from quantinfer.api_schemas.specs import JobSpec

_REFERENCE = "#/components/schemas/{model}"


def reference(model: str) -> dict[str, str]:
    return {"$ref": _REFERENCE.format(model=model)}


def request_body(content: dict[str, Any]) -> dict[str, Any]:
    """For a route's `openapi_extra`: a schema for each media type."""
    media = {kind: {"schema": schema} for kind, schema in content.items()}
    return {"requestBody": {"required": True, "content": media}}


PROBLEMS: dict[int | str, dict[str, Any]] = {
    statuses: {"description": text, "content": {MEDIA_TYPE: {"schema": reference("Problem")}}}
    for statuses, text in (("4XX", "The request is at fault."), ("5XX", "The service is."))
}


def complete(app: FastAPI) -> None:
    generate = app.openapi

    def openapi() -> dict[str, Any]:
        document = generate()
        schemas = document.setdefault("components", {}).setdefault("schemas", {})
        if "JobSpec" not in schemas:
            union = TypeAdapter(JobSpec).json_schema(ref_template=_REFERENCE)
            for name, schema in union.pop("$defs").items():
                schemas.setdefault(name, schema)
            schemas["JobSpec"] = union
            _publish_as(document, ProblemDocument, "Problem")
            _keep_to_version(document)
        return document

    app.openapi = openapi  # type: ignore[method-assign]


def _publish_as(document: dict[str, Any], model: type[BaseModel], name: str) -> None:
    """Generated clients name their classes after the schemas, so a schema's name never changes."""
    schemas = document["components"]["schemas"]
    schemas[name] = schemas.pop(model.__name__, None) or model.model_json_schema()
    old, new = (json.dumps(reference(one)["$ref"]) for one in (model.__name__, name))
    document.update(json.loads(json.dumps(document).replace(old, new)))


def _keep_to_version(document: dict[str, Any]) -> None:
    """FastAPI describes events with a keyword of OpenAPI 3.2, which readers of 3.1 refuse."""
    for operations in document["paths"].values():
        for operation in operations.values():
            for response in operation["responses"].values():
                for media in response.get("content", {}).values():
                    if "itemSchema" in media:
                        media["schema"] = media.pop("itemSchema")
