"""The spec of `fit`."""

from typing import Literal

from pydantic import Field

from quantinfer.api_schemas.specs.base import Alternative, ModelSpec, Null

StandardErrors = Literal["iid", "nid", "kernel", "cluster", "none"]


class FitSpec(ModelSpec):
    """The quantile regression process, with analytic standard errors."""

    method: Literal["fit"]
    standard_errors: StandardErrors | None = Field(
        None, description="By default `cluster` when a cluster column is given, else `nid`."
    )
    bandwidth: Literal["hall_sheather", "bofinger"] = Field(
        "hall_sheather", description="The rule for the bandwidth of the density estimate."
    )
    alternative: Alternative = "two_sided"
    null: Null = 0.0
