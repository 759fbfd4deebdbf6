"""The data-generating processes of `simulation`: a union tagged by `name`."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from quantinfer.api_schemas.specs.base import Options, Quantiles
from quantinfer.api_schemas.specs.own_processes import Declared, PythonProcess, Supplied

Count = Annotated[int, Field(ge=1, le=2**31)]
Correlation = Annotated[float, Field(ge=0, le=1)]
Spread = Annotated[float, Field(ge=0, le=10)]
ErrorLaw = Literal[
    "normal", "student_t", "lognormal", "exponential", "uniform", "cauchy", "bimodal"
]


class RandomSizes(Options):
    """Groups whose sizes are uniform on the integers from `min_size` to `max_size`."""

    min_size: Count = 5
    max_size: Count = 15

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min_size > self.max_size:
            raise ValueError(f"min_size ({self.min_size}) is above max_size ({self.max_size})")
        return self


class IndependentErrors(Options):
    errors: ErrorLaw = Field("normal", description="The law of the errors.")
    degrees_of_freedom: float = Field(5, ge=1, description="Of `student_t` errors.")


class Hagemann2017(RandomSizes):
    """Hagemann (2017), Section 4. Columns y, x, x2 and cluster."""

    name: Literal["hagemann_2017"]
    clusters: Count = 50
    correlation: Correlation = Field(0.5, description="Of x within a cluster.")
    error_correlation: Correlation | None = Field(
        None, description="Of the errors within a cluster; by default the paper's rule."
    )


class Hagemann2023(RandomSizes):
    """Hagemann (2023), Examples 4.1 (y, x, z, cluster) and 4.2 (y, d, z, cluster)."""

    name: Literal["hagemann_2023_within", "hagemann_2023_between"]
    clusters: Count = 12
    neighborhoods: Count = Field(10, description="In each cluster; the sizes are theirs.")
    correlation: Correlation = Field(0.5, description="Of the errors within a neighborhood.")
    effect: float = Field(0.0, description="The coefficient of x or d.")


class Hagemann2018(RandomSizes):
    """Hagemann (2018), Example 5.1. Columns y, d, x1 to x5 and cluster."""

    name: Literal["hagemann_2018_linear"]
    treated_clusters: Count = 3
    control_clusters: Count = 3
    min_size: Count = 15
    max_size: Count = 25
    dependence: int = Field(10, ge=0, description="h: rows further apart are independent.")
    effect: float = Field(0.0, description="The coefficient of d.")

    @model_validator(mode="after")
    def _fits_in_a_cluster(self) -> Self:
        if self.dependence >= self.min_size:
            raise ValueError(f"dependence must be below min_size ({self.min_size})")
        return self


class Hagemann2018Probit(Hagemann2018):
    """Hagemann (2018), Example 5.2: the sign of the outcome of Example 5.1, in larger clusters."""

    name: Literal["hagemann_2018_probit"]  # type: ignore[assignment]
    min_size: Count = 350
    max_size: Count = 500


class ChernozhukovFernandezVal(Options):
    """Chernozhukov and Fernández-Val (2005), Section 4. Columns y and d."""

    name: Literal["chernozhukov_fernandez_val_2005"]
    rows: Count = 400
    effect: float = Field(1.0, description="The coefficient of d at the median.")
    heterogeneity: float = Field(0.0, description="γ₁: the errors' scale is 1 + γ₁ d.")


class ChungOlivares(IndependentErrors):
    """Chung and Olivares, Sections 1 and 6. Columns y and d."""

    name: Literal["chung_olivares"]
    rows: Count = 400
    treated_share: float = Field(0.5, gt=0, lt=1)
    effect: float = Field(1.0, description="γ: the part of the effect that all share.")
    heterogeneity: float = Field(0.0, gt=-1, description="σ: the effect is γ + σ y(0).")


class EffectCurve(Options):
    """A function of the quantile: linear between the points, and flat beyond them."""

    quantiles: Quantiles
    values: list[float]

    @model_validator(mode="after")
    def _paired(self) -> Self:
        if len(self.values) != len(self.quantiles):
            raise ValueError("an effect curve has one value for each quantile")
        if self.quantiles != sorted(self.quantiles):
            raise ValueError("list the quantiles of an effect curve in ascending order")
        return self


class Clustered(RandomSizes, IndependentErrors):
    """A general clustered experiment. Columns y, d, x1, x2, ... and cluster."""

    name: Literal["clustered"]
    clusters: Count = 20
    min_size: Count = 20
    max_size: Count = 40
    sizes: list[Count] | None = Field(
        None, min_length=1, description="Each cluster's size, in place of the three fields above."
    )
    correlation: Correlation = Field(0.2, description="Of the errors' normal scores in a cluster.")
    assignment: Literal["cluster", "within"] = Field(
        "cluster", description="Whether whole clusters are treated, or rows within each."
    )
    treated_share: float = Field(0.5, gt=0, lt=1)
    covariates: int = Field(0, ge=0, le=100, description="Each has a coefficient of 1.")
    covariate_correlation: Correlation = Field(0.0, description="Of a covariate in a cluster.")
    heterogeneity: float = Field(
        0.0, gt=-1, description="The errors' scale is 1 + heterogeneity for the treated."
    )
    heteroskedasticity: float = Field(
        0.0, gt=-1, description="The errors' scale grows by this much as x1 goes from 0 to 1."
    )
    effect: float = Field(0.0, description="The effect of d; it multiplies `effect_curve`.")
    effect_curve: EffectCurve | None = None

    @model_validator(mode="after")
    def _positive_scale(self) -> Self:
        if self.heteroskedasticity and not self.covariates:
            raise ValueError("heteroskedasticity acts through x1; set covariates to 1 or more")
        if min(self.heterogeneity, 0) + min(self.heteroskedasticity, 0) <= -1:
            raise ValueError("heterogeneity and heteroskedasticity make the errors' scale negative")
        return self


class FieldStudy(IndependentErrors):
    """Designs of applied work. Columns y, d, x1, ..., cluster, block, period, treated, post, w."""

    name: Literal["field_study"]
    clusters: Count = Field(30, ge=2)
    size: Count = Field(20, description="The mean number of rows in a cluster.")
    size_spread: Spread = Field(0.0, description="The standard deviation of the log of the sizes.")
    treated_size: Count | None = Field(None, description="The rows in each treated cluster.")
    block_size: Count | None = Field(
        None, description="Clusters are assigned in blocks this large."
    )
    periods: Count = Field(1, le=1000, description="A cluster's rows take these in turn.")
    assignment: Literal["cluster", "within", "dose", "exposure", "after", "staggered"] = Field(
        "cluster",
        description="d marks treated clusters, treated rows in each, a normal dose, a dose from "
        "0 to 1 that rises with the cluster's effect, treated clusters in the later half of the "
        "periods, or those from a period of their own.",
    )
    treated_share: float = Field(0.5, gt=0, lt=1)
    share_spread: Spread = Field(
        0.0, description="Within clusters: how the share treated rises with a cluster's effect."
    )
    correlation: Correlation = Field(0.2, description="Of normal scores in a cluster and period.")
    serial_correlation: Correlation = Field(0.0, description="Of a cluster's successive shocks.")
    cluster_effects: Spread = Field(0.0, description="The standard deviation of cluster effects.")
    scale_effects: Spread = Field(
        0.0, description="The spread of the log of clusters' scales, which rise with their effects."
    )
    block_effects: Spread = Field(0.0, description="The standard deviation of block effects.")
    period_effects: Spread = Field(0.0, description="The standard deviation of period effects.")
    period_correlation: Correlation = Field(
        0.0, description="The share of the normal scores' variance that is a shock to each period."
    )
    period_doses: Spread = Field(0.0, description="The spread of a shock to each period's doses.")
    covariates: int = Field(0, ge=0, le=100, description="Uniform, each with a coefficient of 1.")
    heterogeneity: float = Field(0.0, gt=-1, description="The errors' scale is 1 + this times d.")
    heteroskedasticity: Spread = Field(0.0, description="Added to the scale, times x1.")
    weight_spread: Spread = Field(0.0, description="The standard deviation of the log of w.")
    weights_by: Literal["row", "cluster"] = "row"
    rounding: float = Field(0.0, ge=0, description="y is rounded to multiples of this.")
    zero_share: float = Field(0.0, ge=0, lt=1, description="The share of y that is set to zero.")
    threshold: float | None = Field(None, description="y is 1 above this, and otherwise 0.")
    effect: float = Field(0.0, description="The coefficient of d, before y is rounded or cut.")

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if self.assignment in ("after", "staggered") and self.periods < 2:
            raise ValueError(f"the assignment {self.assignment} needs two or more periods")
        if self.heterogeneity and self.assignment == "dose":
            raise ValueError("heterogeneity would make the errors' scale negative at some doses")
        if self.heterogeneity < 0 and self.scale_effects:
            raise ValueError("with scale_effects, heterogeneity below 0 makes some scales negative")
        if self.period_doses and self.assignment != "dose":
            raise ValueError("period_doses needs the assignment dose")
        if self.heteroskedasticity and not self.covariates:
            raise ValueError("heteroskedasticity acts through x1; set covariates to 1 or more")
        return self


class Observational(IndependentErrors):
    """A confounded or chosen treatment. Columns y, d, x1, ..., z1, ..., cluster, treated, w.

    With censoring, the columns lower and upper hold the limits.
    """

    name: Literal["observational"]
    clusters: Count = Field(500, ge=2)
    size: Count = Field(1, description="The rows in each cluster; 1 gives independent rows.")
    correlation: Correlation = Field(0.0, description="Of the errors' normal scores in a cluster.")
    covariates: int = Field(1, ge=0, le=100, description="Normal, each with a coefficient of 1.")
    assignment: Literal["random", "cluster", "confounded", "chosen"] = Field(
        "random",
        description="d is drawn for each row, for whole clusters, by a logit in the covariates, "
        "or chosen in the light of the instruments and of the outcome's rank.",
    )
    treated_share: float = Field(
        0.5, gt=0, lt=1, description="If d is confounded, the share where the covariates are zero."
    )
    confounding: Spread = Field(1.0, description="The standard deviation of the logit's index.")
    choice: Literal["binary", "continuous"] = Field(
        "binary", description="A chosen d is 0 or 1, or uniform between them."
    )
    instruments: int = Field(1, ge=1, le=100, description="Normal, and equally strong.")
    instruments_by: Literal["row", "cluster"] = "row"
    strength: Correlation = Field(
        0.5, description="The share of the variance of the choice's index due to the instruments."
    )
    endogeneity: float = Field(
        0.5, ge=-1, le=1, description="The correlation of the index's rest with the errors' scores."
    )
    heterogeneity: float = Field(0.0, gt=-1, description="The errors' scale is 1 + this times d.")
    weight_spread: Spread = Field(0.0, description="The standard deviation of the log of w.")
    censored_below: float | None = Field(None, description="Lower outcomes are raised to this.")
    censored_above: float | None = Field(None, description="Higher outcomes are cut to this.")
    effect: float = Field(0.0, description="The coefficient of d where the error is zero.")

    @property
    def limits(self) -> tuple[float, float]:
        below, above = self.censored_below, self.censored_above
        return -math.inf if below is None else below, math.inf if above is None else above

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if self.assignment == "confounded" and not self.covariates:
            raise ValueError("confounding acts through the covariates; set covariates to 1 or more")
        if self.choice == "continuous" and self.assignment != "chosen":
            raise ValueError("a continuous choice needs the assignment chosen")
        if self.limits[0] >= self.limits[1]:
            raise ValueError("censored_below must be less than censored_above")
        return self


class PlaceboAssignment(Options):
    """The job's own dataset, with a treatment assigned at random and an effect added."""

    name: Literal["placebo_assignment"]
    outcome: str = Field(description="The column to which the effect is added.")
    treatment: str = Field("d", description="The 0/1 column to write; it replaces one so named.")
    cluster: str | None = Field(None, description="The units that are assigned; by default rows.")
    block: str | None = Field(None, description="Units are assigned separately in each block.")
    where: str | None = Field(None, description="A condition that selects the rows to keep.")
    eligible: str | None = Field(
        None, description="A condition that selects the rows which can be treated."
    )
    treated: Count | None = Field(
        None, description="The number of units treated in each block, in place of a share."
    )
    treated_share: float = Field(0.5, gt=0, lt=1)
    small_blocks: Literal["keep", "drop"] = Field(
        "keep", description="What to do with blocks too small for a treated and a control unit."
    )
    sampled: Count | None = Field(
        None, description="Keep only this many units, drawn anew in each replication."
    )
    post: str | None = Field(
        None, description="The column that is 1 in the rows on which the effect acts, else 0."
    )
    effect: float = Field(0.0, description="Added to the outcome of the treated.")

    @model_validator(mode="after")
    def _distinct_roles(self) -> Self:
        if self.treatment in (self.outcome, self.cluster, self.block, self.post):
            raise ValueError(f"treatment would overwrite the column {self.treatment}; rename it")
        if self.sampled is not None and self.block is not None:
            raise ValueError("sampled draws units from the whole dataset; leave block out")
        return self


Process = Annotated[
    Hagemann2017
    | Hagemann2023
    | Hagemann2018
    | Hagemann2018Probit
    | ChernozhukovFernandezVal
    | ChungOlivares
    | Clustered
    | FieldStudy
    | Observational
    | PlaceboAssignment
    | Declared
    | Supplied
    | PythonProcess,
    Field(discriminator="name"),
]
