"""The spec of `wild_bootstrap`."""

from typing import Literal

from quantinfer.api_schemas.specs.base import ModelSpec


class WildBootstrapSpec(ModelSpec):
    method: Literal["wild_bootstrap"]
