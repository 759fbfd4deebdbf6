"""The spec of `permutation`."""

from typing import Literal

from quantinfer.api_schemas.specs.base import ModelSpec


class PermutationSpec(ModelSpec):
    method: Literal["permutation"]
