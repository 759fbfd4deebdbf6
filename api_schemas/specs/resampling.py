"""Fields of the methods that resample one quantile regression on all the rows."""

from typing import Literal

from pydantic import Field

from quantinfer.api_schemas.details import Details, Histogram
from quantinfer.api_schemas.specs.restrictions import PooledSpec


class ResamplingDetails(Details):
    target: str | None
    restrictions: list[str]
    distribution: Histogram
    draws: int


class ResamplingSpec(PooledSpec):
    """What `wild_bootstrap` and `subsampling` share. Each lists its own hypotheses."""

    draws: int = Field(999, ge=2, description="The number of resamples.")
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
    keep_draws: bool = Field(False, description="Keep every draw's coefficients beside the result.")

    @property
    def keeps_parts(self) -> bool:
        return self.keep_draws

    @property
    def n_draws(self) -> int:
        return self.draws
