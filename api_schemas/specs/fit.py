"""The spec and the details of `fit`."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from quantinfer.api_schemas.corrections import FitCorrections
from quantinfer.api_schemas.details import Number
from quantinfer.api_schemas.estimator_traits import traits_of
from quantinfer.api_schemas.specs.base import About
from quantinfer.api_schemas.specs.estimators import (
    EstimatorDetails,
    MeasuringSpec,
    ProcessEstimator,
)
from quantinfer.api_schemas.specs.restrictions import ALL_SLOPES, PooledSpec

StandardErrors = Literal["iid", "nid", "kernel", "cluster", "rank", "none"]

_POWELL = (
    "Powell, J. L. (1991). Estimation of monotonic regression models under quantile restrictions. "
    "In Nonparametric and Semiparametric Methods in Econometrics and Statistics, 357–384."
)
_SOURCES = {
    "nid": "Hendricks, W. and Koenker, R. (1992). Hierarchical spline models for conditional "
    "quantiles and the demand for electricity. Journal of the American Statistical Association "
    "87, 58–68.",
    "kernel": _POWELL,
    "cluster": "Parente, P. M. and Santos Silva, J. M. (2016). Quantile regression with clustered "
    "data. Journal of Econometric Methods 5, 1–15.",
    "rank": "Koenker, R. (1994). Confidence intervals for regression quantiles. In Asymptotic "
    "Statistics: Proceedings of the Fifth Prague Symposium, 349–359.",
}
_EQUAL_SLOPES = (
    "Koenker, R. and Bassett, G. (1982). Robust tests for heteroscedasticity based on regression "
    "quantiles. Econometrica 50, 43–61."
)
_SIMES = (
    "Simes, R. J. (1986). An improved Bonferroni procedure for multiple tests of significance. "
    "Biometrika 73, 751–754."
)
_TWO_WAY = (
    "Cameron, A. C., Gelbach, J. B. and Miller, D. L. (2011). Robust inference with multiway "
    "clustering. Journal of Business & Economic Statistics 29, 238–249."
)


class FitDetails(EstimatorDetails):
    target: str | None
    # Present unless one term alone was tested.
    restrictions: list[str] | None = None
    standard_errors: str
    degrees_of_freedom: int | float | None = None
    covariance: list[list[list[Number]]] | None = None
    # By quantile, for ordinary quantile regression: Koenker and Machado (1999).
    pseudo_r_squared: list[Number] | None = None

    def facts(self) -> dict[str, str]:
        return {"Standard errors": self.standard_errors}


class FitSpec(PooledSpec, MeasuringSpec):
    """The quantile regression process, with analytic standard errors."""

    about = About(
        "Quantile regression",
        "estimates with analytic standard errors",
        "Koenker, R. and Bassett, G. (1978). Regression quantiles. Econometrica 46, 33–50.",
        {
            "formula": "score ~ small + aide + girl",
            "cluster": "school",
            "quantiles": "0.25,0.5,0.75",
        },
        FitDetails,
    )

    method: Literal["fit"]
    estimator: ProcessEstimator = Field("quantile_regression", description="What is estimated.")
    standard_errors: StandardErrors | None = Field(
        None,
        description="By default `cluster` with a cluster column and `nid` without, or `rank` where "
        "their density estimate would be poor. Other estimators have `cluster` and `kernel`.",
    )
    time: str | None = Field(
        None, description="The column of a panel's periods, for the split-panel jackknife."
    )
    bandwidth: Literal["hall_sheather", "bofinger"] = Field(
        "hall_sheather", description="The rule for the bandwidth of the density estimate."
    )
    hypothesis: Literal["no_effect", "constant_effect", "exogeneity"] = Field(
        "no_effect",
        description="That the effect equals `null`, at each quantile alone, or is the same at all. "
        "With no target or restrictions, `constant_effect` tests all the slopes. `exogeneity` is "
        "that the instruments are not needed.",
    )

    joint_test: bool = Field(
        False, description="Also test `no_effect` at all the quantiles together, by Simes's rule."
    )

    number_fields = ("time",)

    @property
    def corrections(self) -> FitCorrections:
        return FitCorrections.of(self.as_published)

    @property
    def jackknifed(self) -> bool:
        return self.time is not None

    @property
    def resampled_by(self) -> str:
        """The method that tests the same estimates by refits."""
        return "wild_bootstrap" if self.ordinary else "subsampling"

    @property
    def why_unshared(self) -> str:
        return f"fit has none: use {self.resampled_by}"

    @property
    def has_cluster_scores(self) -> bool:
        return True

    def member(self, formula: str) -> Self:
        """A member's hypothesis is about all the quantiles together."""
        joint = self.hypothesis == "no_effect" and self.standard_errors != "none"
        return super().member(formula).model_copy(update={"joint_test": joint})

    @model_validator(mode="after")
    def _errors_suit_the_estimator(self) -> Self:
        if not self.ordinary and self.standard_errors in ("iid", "nid", "rank"):
            raise ValueError(
                f"the standard errors {self.standard_errors} are those of ordinary quantile "
                "regression alone; leave standard_errors out, or use subsampling"
            )
        if self.hypothesis == "exogeneity" and self.standard_errors == "none":
            raise ValueError("exogeneity is a test, and needs standard errors")
        if self.joint_test and (self.hypothesis != "no_effect" or self.standard_errors == "none"):
            raise ValueError(
                "joint_test combines the tests of no_effect at each quantile, so it needs that "
                "hypothesis and standard errors"
            )
        return self

    @model_validator(mode="after")
    def _slopes_can_be_compared(self) -> Self:
        if self.hypothesis != "constant_effect":
            return self
        if self.standard_errors in ("rank", "none"):
            raise ValueError(
                f"constant_effect needs a covariance across quantiles, and {self.standard_errors} "
                f"gives none; leave standard_errors out, or use {self.resampled_by}"
            )
        if self.target is None and self.restrictions is None:
            self.target = ALL_SLOPES
        return self

    @property
    def why_unchecked(self) -> str | None:
        return "no standard errors give no test" if self.standard_errors == "none" else None

    @classmethod
    def citations(cls, fields: Mapping[str, Any]) -> list[str]:
        # A study records no choice of standard errors, which each replication makes anew.
        kind = fields.get("standard_errors")
        traits, cited = traits_of(fields.get("estimator")), super().citations(fields)
        if kind in _SOURCES and not traits.multi_step:
            cited.append(_SOURCES[kind])
        if fields.get("hypothesis") == "constant_effect":
            cited.append(_EQUAL_SLOPES)
        if fields.get("joint_test"):
            cited.append(_SIMES)
        if "two_way" in fields and kind in ("cluster", "rank"):
            cited.append(_TWO_WAY)
        # The first is Koenker and Bassett (1978).
        return cited if traits.minimises_check_loss else cited[1:]
