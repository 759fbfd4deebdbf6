"""The methods that analyse data, in the order in which help and pages list them."""

from typing import Annotated, get_args

from pydantic import Field

from quantinfer.api_schemas.specs.base import BaseSpec
from quantinfer.api_schemas.specs.crk import CrkSpec
from quantinfer.api_schemas.specs.decomposition import DecompositionSpec
from quantinfer.api_schemas.specs.distribution import DistributionSpec
from quantinfer.api_schemas.specs.event_study import EventStudySpec
from quantinfer.api_schemas.specs.fit import FitSpec
from quantinfer.api_schemas.specs.permutation import PermutationSpec
from quantinfer.api_schemas.specs.placebo import PlaceboSpec
from quantinfer.api_schemas.specs.subsampling import SubsamplingSpec
from quantinfer.api_schemas.specs.wild_bootstrap import WildBootstrapSpec

AnyMethod = (
    WildBootstrapSpec
    | CrkSpec
    | PlaceboSpec
    | SubsamplingSpec
    | DistributionSpec
    | EventStudySpec
    | PermutationSpec
    | DecompositionSpec
    | FitSpec
)
MethodSpec = Annotated[AnyMethod, Field(discriminator="method")]
METHODS: dict[str, type[BaseSpec]] = {
    get_args(spec.model_fields["method"].annotation)[0]: spec for spec in get_args(AnyMethod)
}
