"""Job specs: a union tagged by `method`."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field, TypeAdapter, ValidationError

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.specs.crk import CrkSpec
from quantinfer.api_schemas.specs.fit import FitSpec
from quantinfer.api_schemas.specs.permutation import PermutationSpec
from quantinfer.api_schemas.specs.placebo import PlaceboSpec
from quantinfer.api_schemas.specs.simulation import SimulationSpec
from quantinfer.api_schemas.specs.subsampling import SubsamplingSpec
from quantinfer.api_schemas.specs.wild_bootstrap import WildBootstrapSpec

JobSpec = Annotated[
    FitSpec
    | WildBootstrapSpec
    | CrkSpec
    | PlaceboSpec
    | SubsamplingSpec
    | PermutationSpec
    | SimulationSpec,
    Field(discriminator="method"),
]
_ADAPTER: TypeAdapter[JobSpec] = TypeAdapter(JobSpec)
# Enough to fix a spec in one round, without echoing a whole bad column of inline data.
_FAULTS_SHOWN = 5


def parse_spec(fields: Mapping[str, Any]) -> JobSpec:
    """Validate a spec, or raise an `InputError` that names the fields at fault."""
    try:
        return _ADAPTER.validate_python(fields)
    except ValidationError as error:
        faults = [_describe(fault) for fault in error.errors()[:_FAULTS_SHOWN]]
        message = "; ".join(f"{field}: {text}" if field else text for field, text in faults)
        raise InputError("invalid_spec", message, faults[0][0] or None) from None


def _describe(fault: Mapping[str, Any]) -> tuple[str, str]:
    if fault["type"] == "union_tag_not_found" and not fault["loc"]:
        return "method", "name the method to run, such as fit, wild_bootstrap or crk"
    if fault["type"] == "union_tag_invalid" and not fault["loc"]:
        return "method", f"choose one of {fault['ctx']['expected_tags']}"
    field = ".".join(str(step) for step in fault["loc"][1:])
    if fault["type"] == "extra_forbidden":
        return field, f"{fault['loc'][0]} has no such field; remove it or check its spelling"
    return field, fault["msg"].removeprefix("Value error, ")
