"""The spec of `subsampling`."""

from typing import Literal

from quantinfer.api_schemas.specs.base import ModelSpec


class SubsamplingSpec(ModelSpec):
    method: Literal["subsampling"]
