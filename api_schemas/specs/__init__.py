"""Job specs: a union tagged by `method`."""

from collections.abc import Mapping
from typing import Annotated, Any, get_args

from pydantic import Field, TypeAdapter, ValidationError

from quantinfer.api_schemas import aliases
from quantinfer.api_schemas.errors import InputError, as_typed, in_words
from quantinfer.api_schemas.specs.base import BaseSpec
from quantinfer.api_schemas.specs.methods import METHODS, AnyMethod
from quantinfer.api_schemas.specs.restrictions import FORMS
from quantinfer.api_schemas.specs.simulation import SimulationSpec

JobSpec = Annotated[AnyMethod | SimulationSpec, Field(discriminator="method")]
SPECS: dict[str, type[BaseSpec]] = METHODS | {"simulation": SimulationSpec}
_ADAPTER: TypeAdapter[JobSpec] = TypeAdapter(JobSpec)
# Enough to fix a spec in one round, without echoing a whole bad column of inline data.
_FAULTS_SHOWN = 5


def parse_spec(fields: Mapping[str, Any]) -> JobSpec:
    """Validate a spec, or raise an `InputError` that names the fields at fault."""
    try:
        return _ADAPTER.validate_python(fields)
    except ValidationError as error:
        faults = [_describe(fault) for fault in error.errors()[:_FAULTS_SHOWN]]
        # Each member of a union finds the same fault.
        said = {as_typed(field): text for field, text in reversed(faults)}
        message = "; ".join(
            f"{field}: {text}" if field else text for field, text in reversed(said.items())
        )
        raise InputError("invalid_spec", message, faults[0][0] or None) from None


def _describe(fault: Mapping[str, Any]) -> tuple[str, str]:
    """Return the field of a validation fault, and what to do about it."""
    if fault["type"] == "union_tag_not_found" and not fault["loc"]:
        return "method", "name the method to run, such as fit, wild_bootstrap or crk"
    if fault["type"] == "union_tag_invalid" and not fault["loc"]:
        tags = fault["ctx"]
        return "method", f"choose one of {tags['expected_tags']}.{aliases.for_method(tags['tag'])}"
    field = ".".join(str(step) for step in fault["loc"][1:] if step not in FORMS)
    text = in_words(fault)
    if fault["type"] == "extra_forbidden":
        text = f"{fault['loc'][0]} has no such field; {_instead_of(fault['loc'])}"
    if fault["loc"][-1:] == ("estimator",) and (others := _methods_for(fault["input"])):
        *first, last = others
        listed = " and ".join(filter(None, [", ".join(first), last]))
        own = f"The estimator {fault['input']} works with {listed}"
        text = own if fault["type"] == "extra_forbidden" else f"{text}. {own}"
    elif fault["loc"][-1:] == ("estimator",):
        text += aliases.for_estimator(fault["input"])
    elif fault["loc"][-1:] == ("bandwidth",) and fault["type"] == "literal_error":
        text += ". The width of rif's kernel is `density_bandwidth`"
    return field, text


def _instead_of(place: tuple[Any, ...]) -> str:
    """Say what to write in place of an unknown field."""
    owners = [name for name, spec in SPECS.items() if place[-1] in spec.model_fields]
    if owners and place[-2] in SPECS:
        return f"it is an option of {', '.join(owners)}"
    return aliases.for_field(place[-1]) or "remove it or check its spelling"


def _methods_for(estimator: Any) -> list[str]:
    """List the methods that take an estimator."""
    fields = {name: spec.model_fields.get("estimator") for name, spec in METHODS.items()}
    return [name for name, own in fields.items() if own and estimator in get_args(own.annotation)]
