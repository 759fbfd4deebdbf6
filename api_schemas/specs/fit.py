"""The spec of `fit`."""

from typing import Literal

from quantinfer.api_schemas.specs.base import ModelSpec


class FitSpec(ModelSpec):
    method: Literal["fit"]
