"""The spec and the details of `distribution`."""

from typing import Literal, Self

from pydantic import Field, model_validator

from quantinfer.api_schemas.corrections import DistributionCorrections
from quantinfer.api_schemas.details import Details, Fields, Number
from quantinfer.api_schemas.specs.base import About, Alternative, Draws, ModelSpec


class Shares(Fields):
    """The share of each arm at or below `value`, and treated less control, with their bands."""

    value: float
    control: float
    control_lower: float
    control_upper: float
    treated: float
    treated_lower: float
    treated_upper: float
    difference: float
    difference_lower: float
    difference_upper: float


class ArmQuantiles(Fields):
    """Each arm's quantile, with its band. An unbounded end is null."""

    quantile: float
    control: float
    control_lower: Number
    control_upper: Number
    treated: float
    treated_lower: Number
    treated_upper: Number


class DistributionDetails(Details):
    """The treated are the rows at the target's higher value."""

    target: str
    outcome: str
    n_values: int
    n_treated: int
    n_control: int
    distribution_functions: list[Shares]
    quantile_functions: list[ArmQuantiles]

    def facts(self) -> dict[str, str]:
        arms = f"{self.n_treated:,} treated, {self.n_control:,} control"
        values = f"{self.n_values:,}, compared at {len(self.distribution_functions):,}"
        return {"Arms": arms, "Outcome values": values} | super().facts()


class DistributionSpec(ModelSpec):
    """Bands for two distribution functions, and from them for the quantile effect."""

    about = About(
        "Comparison of distributions",
        "tests and bands for a binary, rated, counted or zero-heavy outcome in two arms",
        "Chernozhukov, V., Fernández-Val, I., Melly, B. and Wüthrich, K. (2020). Generic inference "
        "on quantile and quantile effect functions for discrete outcomes. Journal of the American "
        "Statistical Association 115, 123–137.",
        {"formula": "score ~ small + aide | school", "cluster": "school"},
        DistributionDetails,
    )

    method: Literal["distribution"]
    draws: Draws = 999
    alternative: Alternative = "two_sided"
    thresholds: int = Field(
        100, ge=1, le=1000, description="The most outcome values at which the arms are compared."
    )

    @property
    def n_draws(self) -> int:
        return self.draws

    @property
    def why_unshared(self) -> None:
        return None

    @property
    def corrections(self) -> DistributionCorrections:
        return DistributionCorrections.of(self.as_published)

    @model_validator(mode="after")
    def _needs_no_jitter(self) -> Self:
        if self.jitter:
            raise ValueError("distribution is made for tied outcomes; leave jitter out")
        return self
