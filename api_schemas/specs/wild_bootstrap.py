"""The spec of `wild_bootstrap`."""

from typing import Literal, Self

from pydantic import Field, model_validator

from quantinfer.api_schemas.specs.base import Alternative, Draws, ModelSpec, Null
from quantinfer.api_schemas.specs.restrictions import Restrictions

Multipliers = Literal["mammen", "rademacher", "webb", "normal", "exponential"]


class WildBootstrapSpec(ModelSpec):
    """The wild gradient bootstrap of Hagemann (2017), for many clusters."""

    method: Literal["wild_bootstrap"]
    draws: Draws = Field(999, ge=2)
    multipliers: Multipliers = Field("mammen", description="The law of the cluster multipliers.")
    hypothesis: Literal["no_effect", "constant_effect"] = Field(
        "no_effect",
        description="That the effect equals `null` at every quantile, or is the same at all.",
    )
    alternative: Alternative = "two_sided"
    null: Null = 0.0
    restrictions: Restrictions | None = None
    statistic: Literal["sup", "cramer_von_mises"] = Field(
        "sup", description="The largest distance over the quantiles, or the mean squared distance."
    )
    weighting: Literal["bootstrap", "analytic", "none"] = Field(
        "bootstrap", description="The covariance that scales tests and bands."
    )
    pointwise: Literal["bootstrap", "normal"] = Field(
        "bootstrap",
        description="The critical values of intervals and tests at a single quantile.",
    )
    joint_band: list[str] | None = Field(
        None, min_length=1, description="Terms whose bands hold together, not only one by one."
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.restrictions is not None and self.null != 0:
            raise ValueError("with restrictions, give each one its own null")
        one_sided_jointly = len(self.restrictions or ()) > 1 and self.alternative != "two_sided"
        if one_sided_jointly and self.pointwise == "normal":
            raise ValueError("a one-sided test of several restrictions needs pointwise bootstrap")
        if self.hypothesis == "constant_effect":
            if len(self.quantiles) < 2:
                raise ValueError("a constant effect can only be tested on two or more quantiles")
            if self.alternative != "two_sided":
                raise ValueError("a constant effect has no direction; leave alternative out")
        return self
