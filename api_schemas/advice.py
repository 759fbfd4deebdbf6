"""A question about which method suits a design, and its answer."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from quantinfer.api_schemas.results import Notice, Record
from quantinfer.api_schemas.specs.base import Alternative, Options, Quantiles

DesignKind = Literal["difference_in_differences", "staggered_adoption"]
OutcomeKind = Literal["continuous", "tied", "discrete"]


class AdviceRequest(Options):
    """The fields mean what they mean in a job spec."""

    dataset: str | None = Field(None, description="The id of an uploaded dataset.")
    data: dict[str, list[Any]] | None = Field(None, description="Inline data, by column.")
    cluster: str | None = Field(None, description="The column of cluster ids, `a:b` or `a + b`.")
    target: str | None = Field(
        None, description="The term under test; with no formula, the column under test."
    )
    formula: str | None = Field(
        None, description="The model. With it, the advice allows for controls and includes specs."
    )
    weights: str | None = Field(None, description="The column of observation weights.")
    weight_type: Literal["sampling", "frequency"] = Field(
        "sampling", description="With `frequency`, a weight counts identical rows."
    )
    quantiles: Quantiles | None = Field(None, description="By default, advice chooses them.")
    where: str | None = Field(None, description="A condition that selects rows.")
    time: str | None = Field(
        None, description="The column of a panel's periods, if advice does not find it."
    )
    alternative: Alternative = Field("two_sided", description="The direction of the test.")
    alpha: float = Field(0.05, gt=0, lt=1, description="The level that the test should reach.")

    @model_validator(mode="before")
    @classmethod
    def _takes_no_estimator(cls, fields: Any) -> Any:
        if isinstance(fields, dict) and "estimator" in fields:
            raise ValueError(
                "advice takes no `estimator`: leave it out, and add it to the spec that advice "
                "writes for subsampling, crk or placebo"
            )
        return fields

    @model_validator(mode="after")
    def _names_an_effect(self) -> Self:
        if self.formula is None and self.target is None:
            raise ValueError("give a formula, or the target column whose effect you study")
        if self.formula is None and self.time is not None:
            raise ValueError("`time` needs a formula with fixed effects, as in y ~ d | unit")
        if self.weight_type == "frequency" and self.weights is None:
            raise ValueError("weight_type frequency needs `weights`, the column of counts")
        return self


class ClusterSizes(Record):
    """Rows per cluster."""

    smallest: int
    median: float
    largest: int
    largest_share: float = Field(description="Of all rows.")
    largest_weight_share: float | None = Field(
        None, description="The most that one cluster holds of the weights, if there are any."
    )
    effective_clusters: float = Field(
        description="(Σn)² / Σn², with n summing any weights: fewer as clusters grow unequal."
    )


class MethodAdvice(Record):
    method: str
    suits: bool
    reason: str
    smallest_p_value: float | None = Field(
        None, description="With the default draws. Null if the method does not apply."
    )
    spec: dict[str, Any] | None = Field(
        None, description="Ready to submit. Set if the method suits and a formula was given."
    )


class EstimatorAdvice(MethodAdvice):
    """Another estimator that the data call for, with a method that can test it."""

    estimator: str
    jackknife: bool = Field(description="Whether the split-panel jackknife corrects it.")


class Advice(Record):
    summary: str
    recommended: str | None = Field(description="Null if no method is reliable for this design.")
    target: str
    n_obs: int
    n_clusters: int | None
    cluster_sizes: ClusterSizes | None
    identified: Literal["within", "between", "mixed"] | None = Field(
        description="Whether every cluster, none or some can estimate the effect alone."
    )
    n_identified: int | None = Field(description="The clusters that can estimate it alone.")
    n_treated: int | None = Field(description="Clusters in which a two-valued target is ever high.")
    n_control: int | None = Field(description="Clusters in which it never is.")
    n_both: int | None = Field(None, description="Those of `n_treated` in which it is also low.")
    design: DesignKind | None = Field(None, description="Set if the target is a policy over time.")
    outcome: OutcomeKind | None = Field(None, description="Null if no formula was given.")
    methods: list[MethodAdvice] = Field(description="The recommended method comes first.")
    estimators: list[EstimatorAdvice] = Field(
        default_factory=list, description="For a short panel, or an outcome that may be censored."
    )
    warnings: list[Notice]
