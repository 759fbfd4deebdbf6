"""The spec and the details of `wild_bootstrap`."""

from typing import Literal

from pydantic import Field

from quantinfer.api_schemas.corrections import WildBootstrapCorrections
from quantinfer.api_schemas.details import Fields, Number
from quantinfer.api_schemas.specs.base import About
from quantinfer.api_schemas.specs.resampling import ResamplingDetails, ResamplingSpec

Multipliers = Literal["mammen", "rademacher", "webb", "normal", "exponential"]


class AddedRow(Fields):
    """By quantile: draws that reach the added row or run away, and the share that they keep."""

    reached: list[int]
    runaway: list[int]
    mean_share: list[Number]


class WildBootstrapDetails(ResamplingDetails):
    covariance_across_quantiles: list[list[Number]] | None
    covariance: list[list[list[Number]]]
    added_row: AddedRow


class WildBootstrapSpec(ResamplingSpec):
    """The wild gradient bootstrap of Hagemann (2017), for many clusters."""

    about = About(
        "Wild gradient bootstrap",
        "intervals, uniform bands and tests, for many clusters",
        "Hagemann, A. (2017). Cluster-robust bootstrap inference in quantile regression models. "
        "Journal of the American Statistical Association 112, 446–456.",
        {"formula": "score ~ small + aide + girl", "cluster": "school"},
        WildBootstrapDetails,
    )

    method: Literal["wild_bootstrap"]
    multipliers: Multipliers = Field("mammen", description="The law of the cluster multipliers.")
    hypothesis: Literal["no_effect", "constant_effect"] = Field(
        "no_effect",
        description="That the effect equals `null` at every quantile, or is the same at all.",
    )
    weighting: Literal["bootstrap", "analytic", "none"] = Field(
        "bootstrap", description="The covariance that scales tests and bands."
    )

    @property
    def corrections(self) -> WildBootstrapCorrections:
        return WildBootstrapCorrections.of(self.as_published)

    @property
    def why_unshared(self) -> None:
        return None

    @property
    def why_one_way(self) -> str | None:
        return (
            None
            if self.corrections.dual_gradients
            else "the paper has none: leave as_published out"
        )
