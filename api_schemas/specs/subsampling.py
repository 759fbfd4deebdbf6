"""The spec and the details of `subsampling`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from quantinfer.api_schemas.corrections import SubsamplingCorrections
from quantinfer.api_schemas.details import Number
from quantinfer.api_schemas.specs.base import About, Options
from quantinfer.api_schemas.specs.estimators import (
    EstimatorDetails,
    MeasuringSpec,
    ProcessEstimator,
)
from quantinfer.api_schemas.specs.resampling import ResamplingDetails, ResamplingSpec

Sampling = Literal[
    "without_replacement", "with_replacement", "blocks", "pairs", "exponential", "scores"
]
# These draw samples as large as the data, so they have no size to choose.
BOOTSTRAPS = ("pairs", "exponential", "scores")


class SizeRule(Options):
    """The size base + share * n + n^(1 / root), rounded up, for n rows, clusters or periods."""

    base: int = Field(0, ge=0)
    share: float = Field(0.0, ge=0, le=1)
    root: float | None = Field(None, ge=1)


class SubsamplingDetails(ResamplingDetails, EstimatorDetails):
    process: list[list[Number]]
    enumerated: bool
    subsample_size: int
    units: str
    scale: Number
    singular_draws: int
    unverified_draws: int


class SubsamplingSpec(ResamplingSpec, MeasuringSpec):
    """Subsampling as in Chernozhukov and Fernández-Val (2005), and the ordinary bootstraps."""

    about = About(
        "Subsampling test",
        "no effect, a constant effect or dominance, also for time series",
        "Chernozhukov, V. and Fernández-Val, I. (2005). Subsampling inference on quantile "
        "regression processes. Sankhyā 67, 253–276.",
        {
            "formula": "score ~ small + aide + girl",
            "cluster": "school",
            "hypothesis": "constant_effect",
        },
        SubsamplingDetails,
    )

    method: Literal["subsampling"]
    estimator: ProcessEstimator = Field("quantile_regression", description="What is estimated.")
    sampling: Sampling = Field(
        "without_replacement",
        description="How rows, or whole clusters if `cluster` is given, are drawn. `scores` "
        "refits nothing: it is quick, and approximate.",
    )
    subsample_size: Annotated[int, Field(ge=1)] | SizeRule | None = Field(
        None, description="Rows, clusters or periods in a subsample; by default the paper's rule."
    )
    strata: str | None = Field(None, description="The column within whose values to draw.")
    time: str | None = Field(
        None,
        description="The column of periods: for `blocks`, or else for the split-panel jackknife.",
    )
    hypothesis: Literal["no_effect", "constant_effect", "location_scale", "exogeneity"] = Field(
        "no_effect",
        description="That the effect equals `null` at every quantile, is the same at all, "
        "or only shifts and stretches the outcome's distribution. `exogeneity` is that the "
        "instruments are not needed.",
    )
    shift_estimator: Literal["quantile_mean", "least_squares"] = Field(
        "quantile_mean", description="How the constant of `constant_effect` is estimated."
    )
    weighting: Literal["bootstrap", "second_moment", "trimmed", "interquartile", "none"] = Field(
        "bootstrap",
        description="What scales tests and bands: the draws' covariance, their second moments "
        "about the estimate, a robust covariance, or nothing.",
    )
    recenter: bool = Field(
        True, description="Centre the draws on the estimate; false gives canonical subsampling."
    )
    critical_adjustment: float = Field(
        0.0,
        ge=-5,
        le=5,
        description="Simulation standard errors to add to the test's critical value.",
    )

    label_fields = ("strata",)
    number_fields = ("time",)

    @property
    def corrections(self) -> SubsamplingCorrections:
        return SubsamplingCorrections.of(self.as_published)

    @property
    def jackknifed(self) -> bool:
        return self.time is not None and self.sampling != "blocks"

    @property
    def why_unshared(self) -> str | None:
        if self.sampling in ("without_replacement", "exponential"):
            return None
        return f"those of {self.sampling} are their own: set sampling to exponential"

    @property
    def rows_depend_over_time(self) -> bool:
        return self.sampling == "blocks"

    @property
    def why_one_way(self) -> str | None:
        if self.sampling not in BOOTSTRAPS:
            return "subsamples have no theory for that: set sampling to pairs or exponential"
        return None if self.strata is None else "a stratum cannot hold both: leave strata out"

    @model_validator(mode="after")
    def _shift_is_needed(self) -> Self:
        if self.shift_estimator == "least_squares" and self.hypothesis != "constant_effect":
            raise ValueError("shift_estimator applies only to the hypothesis constant_effect")
        return self

    @model_validator(mode="after")
    def _hypothesis_suits_the_estimates(self) -> Self:
        refitted = self.sampling != "scores"
        if self.shift_estimator == "least_squares" and not (self.ordinary and refitted):
            raise ValueError(
                "least squares estimates the shift only beside refits of ordinary quantile "
                "regression; leave shift_estimator out"
            )
        if not refitted and (self.measures or self.relative):
            raise ValueError(
                "`measures` and `relative` need refits; leave sampling out, or use fit, which "
                "gives them from the scores"
            )
        conditional = self.traits.minimises_check_loss and not self.jackknifed
        if self.hypothesis == "location_scale" and not (conditional and refitted):
            raise ValueError(
                "location_scale needs refits of quantile_regression, instrumental or censored, "
                "with no jackknife; choose one of those, or test constant_effect"
            )
        return self

    @model_validator(mode="after")
    def _sampling_is_consistent(self) -> Self:
        if self.sampling in BOOTSTRAPS and self.subsample_size is not None:
            raise ValueError(
                f"{self.sampling} draws samples of full size; leave subsample_size out, "
                "or set sampling to with_replacement"
            )
        if self.sampling in BOOTSTRAPS and not self.recenter:
            raise ValueError("a bootstrap that is not recentred has no power; leave recenter out")
        if self.sampling == "blocks" and self.time is None:
            raise ValueError('sampling "blocks" and a time column go together; give `time`')
        if self.sampling == "scores" and self.strata is not None:
            raise ValueError("scores have no strata; leave them out, or set sampling to pairs")
        if self.sampling == "blocks" and (self.cluster is not None or self.strata is not None):
            raise ValueError("a block holds all rows of its periods; leave cluster and strata out")
        return self
