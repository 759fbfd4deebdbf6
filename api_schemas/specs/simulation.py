"""The spec of `simulation`."""

from typing import Literal

from quantinfer.api_schemas.specs.base import BaseSpec


class SimulationSpec(BaseSpec):
    method: Literal["simulation"]
