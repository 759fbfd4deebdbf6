"""The spec and the details of `placebo`."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from quantinfer.api_schemas.details import ClusterEstimate, Fields, Number
from quantinfer.api_schemas.specs.base import DECILES, About, listed_text
from quantinfer.api_schemas.specs.estimators import ProcessEstimator
from quantinfer.api_schemas.specs.few_clusters import FewClustersDetails, FewClustersSpec

Comparison = Literal[
    "ibragimov_muller", "canay_romano_shaikh", "wild_cluster_bootstrap", "cluster_t"
]
POOLED_COMPARISONS = ("wild_cluster_bootstrap", "cluster_t")


class PairedComparison(Fields):
    pairs: list[ClusterEstimate]
    smallest_p_value: float
    randomized_rejection_probability: list[Number]


class PooledEstimate(Fields):
    estimate: Number
    std_error: Number


class PlaceboDetails(FewClustersDetails):
    n_treated: int
    n_control: int
    adjusted: bool
    size_matched: bool | None = None
    variance_ratio: list[float] | None = None
    cohorts: int | None = None
    assignments: int
    randomized_rejection_probability: Number
    canay_romano_shaikh: PairedComparison | None = None
    pooled: PooledEstimate | None = None

    def facts(self) -> dict[str, str]:
        return {"Assignments": self._counted(self.assignments)}


class PlaceboSpec(FewClustersSpec):
    """The placebo test of Hagemann (2018), for a treatment of whole clusters that are few."""

    about = About(
        "Placebo test",
        "a treatment of whole clusters, when there are very few",
        "Hagemann, A. (2018). Placebo inference on treatment effects when the number of clusters "
        "is small.",
        {"formula": "score ~ 1", "cluster": "school", "treatment": "location == 'urban'"}
        | {"where": "location in ['urban', 'inner-city']"},
        PlaceboDetails,
    )

    method: Literal["placebo"]
    treatment: str | None = Field(
        None,
        description="The column that marks treated clusters. Default: those where the target is "
        "ever 1.",
    )
    estimator: Literal[
        "least_squares",
        "difference_in_differences",
        "probit",
        "logit",
        ProcessEstimator,
        "supplied",
    ] = Field("least_squares", description="When left out, it follows from the other fields.")
    post: str | None = Field(
        None, description="The column that is 1 after the intervention and 0 before, everywhere."
    )
    time: str | None = Field(
        None,
        description="The column of periods, if the formula has a policy but no period effects.",
    )
    adjust: bool | None = Field(
        None, description="Adjust for unequal variances. Default: unless the sides are equal."
    )
    center_controls: bool = Field(
        True, description="Compare clusters at the controls' overall means; if false, at zero."
    )
    comparisons: Annotated[
        list[Comparison],
        BeforeValidator(listed_text),
    ] = Field([], description="Other tests to report after the placebo test.")
    pair: str | None = Field(
        None, description="The column of pairs for `canay_romano_shaikh`. Default: at random."
    )
    bootstrap_draws: int = Field(
        999, ge=1, le=1_000_000, description="The draws of `wild_cluster_bootstrap`."
    )

    label_fields = ("pair", "time")
    number_fields = ("post", "estimate_column", "quantile_column")

    @property
    def treatment_column(self) -> str | None:
        return self.treatment

    @classmethod
    def _estimator_of_rows(cls, fields: dict[str, Any]) -> str:
        if fields.get("quantiles") is not None:
            return "quantile_regression"
        return "least_squares" if fields.get("post") is None else "difference_in_differences"

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if self.estimator == "difference_in_differences" and self.time is None:
            self._require("difference in differences", "post")
        if (self.traits.instrumented or self.traits.reweights_arms) and self.post is None:
            self._require(f"the estimator {self.estimator}", "treatment")
        if self.traits.supplied:
            self._require("supplied estimates", "treatment")
            self._refuse("supplied estimates", "post", "time")
        elif not self.traits.by_quantile and self.quantiles != DECILES:
            raise ValueError(
                f"the estimator {self.estimator} has no quantiles; remove `quantiles`, "
                "or choose the estimator quantile_regression"
            )
        if "canay_romano_shaikh" not in self.comparisons:
            self._refuse("any test here but the comparison canay_romano_shaikh", "pair")
        pooled = [name for name in self.comparisons if name in POOLED_COMPARISONS]
        if pooled and not self.traits.of_means:
            raise ValueError(
                f"the comparison {pooled[0]} is a test in a pooled linear regression; remove it, "
                "or choose the estimator least_squares or difference_in_differences"
            )
        return self
