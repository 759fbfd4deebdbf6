"""Fields of the methods that resample one quantile regression on all the rows."""

from typing import Literal, Self

from pydantic import Field, model_validator

from quantinfer.api_schemas.details import Details, Histogram
from quantinfer.api_schemas.specs.base import Alternative, ModelSpec, Null
from quantinfer.api_schemas.specs.restrictions import Restrictions


class ResamplingDetails(Details):
    target: str | None
    restrictions: list[str]
    distribution: Histogram
    draws: int


class ResamplingSpec(ModelSpec):
    """What `wild_bootstrap` and `subsampling` share. Each lists its own hypotheses."""

    draws: int = Field(999, ge=2, description="The number of resamples.")
    hypothesis: str
    alternative: Alternative = "two_sided"
    null: Null = 0.0
    restrictions: Restrictions | None = None
    statistic: Literal["sup", "cramer_von_mises"] = Field(
        "sup", description="The largest distance over the quantiles, or the mean squared distance."
    )
    pointwise: Literal["bootstrap", "normal"] = Field(
        "bootstrap",
        description="The critical values of intervals and tests at a single quantile.",
    )
    joint_band: list[str] | None = Field(
        None, min_length=1, description="Terms whose bands hold together, not only one by one."
    )

    @model_validator(mode="after")
    def _hypothesis_is_consistent(self) -> Self:
        if self.restrictions is not None and self.null != 0:
            raise ValueError("with restrictions, give each one its own null")
        one_sided_jointly = len(self.restrictions or ()) > 1 and self.alternative != "two_sided"
        if one_sided_jointly and self.pointwise == "normal":
            raise ValueError("a one-sided test of several restrictions needs pointwise bootstrap")
        if self.hypothesis == "no_effect":
            return self
        needed = 2 if self.hypothesis == "constant_effect" else 3
        if len(self.quantiles) < needed:
            raise ValueError(f"{self.hypothesis} needs {needed} or more quantiles")
        if self.alternative != "two_sided":
            raise ValueError(f"{self.hypothesis} has no direction; leave alternative out")
        if not isinstance(self.null, list) and self.null != 0:
            raise ValueError(
                f"{self.hypothesis} holds whatever the effect's size; leave null out, or leave "
                "hypothesis out to test that the effect equals null at every quantile"
            )
        return self
