"""The spec of `crk`."""

from typing import Literal

from quantinfer.api_schemas.specs.base import ModelSpec


class CrkSpec(ModelSpec):
    method: Literal["crk"]
