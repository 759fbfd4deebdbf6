"""The spec of `wild_bootstrap`."""

from typing import Literal

from pydantic import Field

from quantinfer.api_schemas.specs.resampling import ResamplingSpec

Multipliers = Literal["mammen", "rademacher", "webb", "normal", "exponential"]


class WildBootstrapSpec(ResamplingSpec):
    """The wild gradient bootstrap of Hagemann (2017), for many clusters."""

    method: Literal["wild_bootstrap"]
    multipliers: Multipliers = Field("mammen", description="The law of the cluster multipliers.")
    hypothesis: Literal["no_effect", "constant_effect"] = Field(
        "no_effect",
        description="That the effect equals `null` at every quantile, or is the same at all.",
    )
    weighting: Literal["bootstrap", "analytic", "none"] = Field(
        "bootstrap", description="The covariance that scales tests and bands."
    )
