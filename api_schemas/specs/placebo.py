"""The spec of `placebo`."""

from typing import Literal

from quantinfer.api_schemas.specs.base import ModelSpec


class PlaceboSpec(ModelSpec):
    method: Literal["placebo"]
