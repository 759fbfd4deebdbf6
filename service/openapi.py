"""The parts of the OpenAPI document that FastAPI cannot infer from the routes.

Job bodies are parsed away from the event loop, so no route declares them as parameters.
"""

import json
import re
from typing import Any

from fastapi import FastAPI
from pydantic import BaseModel, TypeAdapter

from quantinfer.api_schemas.accounts import KeyRequest
from quantinfer.api_schemas.batches import BatchItem, BatchRequest
from quantinfer.api_schemas.details import Details
from quantinfer.api_schemas.jobs import JobOptions
from quantinfer.api_schemas.problems import MEDIA_TYPE, ProblemDocument
from quantinfer.api_schemas.specs import SPECS, JobSpec

_REFERENCE = "#/components/schemas/{model}"
BYTES = {"type": "string", "format": "binary"}
# What no route declares.
_UNDECLARED = {
    "JobSpec": JobSpec,
    "BatchRequest": BatchRequest,
    "BatchItem": BatchItem,
    "KeyRequest": KeyRequest,
}
PARQUET = "application/vnd.apache.parquet"


def reference(model: str) -> dict[str, str]:
    return {"$ref": _REFERENCE.format(model=model)}


def request_body(content: dict[str, Any]) -> dict[str, Any]:
    """For a route's `openapi_extra`: a schema for each media type."""
    media = {kind: {"schema": schema} for kind, schema in content.items()}
    return {"requestBody": {"required": True, "content": media}}


def file_reply(*media_types: str) -> dict[int | str, dict[str, Any]]:
    """For a route's `responses`: a file of one of these types.

    A generator reads a reply as the first type that it knows, so the type of any bytes leads.
    """
    content = {kind: {"schema": BYTES} for kind in ("application/octet-stream", *media_types)}
    return {200: {"description": "A file. Content-Type names its format.", "content": content}}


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
            for name, kind in _UNDECLARED.items():
                _add(schemas, name, kind)
            _type_specs(schemas)
            _type_results(schemas)
            _publish_as(document, ProblemDocument, "Problem")
            _read_events_as_text(document)
        return document

    app.openapi = openapi  # type: ignore[method-assign]


def _add(schemas: dict[str, Any], name: str, kind: Any) -> dict[str, str]:
    """Publish a type under a name, with the types within it, and return a reference to it."""
    schema = TypeAdapter(kind).json_schema(ref_template=_REFERENCE)
    for inner_name, inner in schema.pop("$defs", {}).items():
        schemas.setdefault(inner_name, inner)
    schemas[name] = schema | {"title": name}
    return reference(name)


def _type_specs(schemas: dict[str, Any]) -> None:
    """Show the options of a submission beside each spec, and say where else specs appear."""
    options = JobOptions.model_json_schema()["properties"]
    for spec in SPECS.values():
        schemas[spec.__name__]["properties"] |= options
    for name in _reached(schemas, "JobSpec", set()):
        _defaults_in_words(schemas[name])
    schemas["SpecFields"] = {
        "type": "object",
        "title": "SpecFields",
        "description": "Fields of a spec that are not by themselves a whole, valid one.",
    }
    any_spec = {"anyOf": [reference("JobSpec"), reference("SpecFields")]}
    for name in ("Job", "OwnedJob"):
        # The role `dispatcher` has no routes of jobs.
        if name in schemas:
            fields = schemas[name]["properties"]
            fields["spec"] = any_spec | {"description": fields["spec"]["description"]}
    schemas["BatchRequest"]["properties"]["jobs"]["items"] = any_spec


def _reached(schemas: dict[str, Any], name: str, found: set[str]) -> set[str]:
    """Add to `found` the name of a schema, and those of all that it refers to."""
    found.add(name)
    for other in re.findall(_REFERENCE.format(model=r"([\w-]+)"), json.dumps(schemas[name])):
        if other not in found:
            _reached(schemas, other, found)
    return found


def _defaults_in_words(schema: dict[str, Any]) -> None:
    """Move the defaults of a schema's optional fields into their descriptions.

    A generated client sends every default, and a method may tell a default from a choice.
    """
    for field in schema.get("properties", {}).values():
        if "const" not in field and (default := field.pop("default", None)) is not None:
            words = field.get("description", ""), f"By default `{json.dumps(default)}`."
            field["description"] = " ".join(words).strip()


def _type_results(schemas: dict[str, Any]) -> None:
    """Make `Result` a union tagged by `method`, so that each method's details have their type."""
    common, plain = schemas["Result"], _add(schemas, "Details", Details)
    own = {name: common["properties"].pop(name) for name in ("method", "details")}
    common["required"].remove("method")
    schemas["AnyResult"] = common | {"title": "AnyResult"}
    mapping = {}
    for method, spec in SPECS.items():
        name, kind = spec.__name__.removesuffix("Spec") + "Result", spec.about.details
        details = {"anyOf": [_add(schemas, kind.__name__, kind), plain]}
        fields = {"method": own["method"] | {"const": method}, "details": details}
        tagged = {"type": "object", "properties": fields, "required": ["method"]}
        schemas[name] = {"title": name, "allOf": [reference("AnyResult"), tagged]}
        mapping[method] = reference(name)["$ref"]
        if method == "simulation" and "PartialResult" in schemas:
            schemas["PartialResult"]["properties"]["details"] = details
    schemas["Result"] = {
        "title": "Result",
        "description": common["description"],
        "oneOf": [{"$ref": target} for target in mapping.values()],
        "discriminator": {"propertyName": "method", "mapping": mapping},
    }


def _publish_as(document: dict[str, Any], model: type[BaseModel], name: str) -> None:
    """Generated clients name their classes after the schemas, so a schema's name never changes."""
    schemas = document["components"]["schemas"]
    schemas[name] = schemas.pop(model.__name__, None) or model.model_json_schema()
    old, new = (json.dumps(reference(one)["$ref"]) for one in (model.__name__, name))
    document.update(json.loads(json.dumps(document).replace(old, new)))


def _read_events_as_text(document: dict[str, Any]) -> None:
    """FastAPI describes each event with a keyword of OpenAPI 3.2, which readers of 3.1 refuse.

    Some of those take a stream's schema for that of the whole text, and some for each event's.
    """
    for operations in document["paths"].values():
        for operation in operations.values():
            for response in operation["responses"].values():
                for media in response.get("content", {}).values():
                    if event := media.pop("itemSchema", None):
                        media["schema"] = {"anyOf": [{"type": "string"}, event]}
