"""The spec and the details of `fit`."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field

from quantinfer.api_schemas.details import Details, Number
from quantinfer.api_schemas.specs.base import About, Alternative, ModelSpec, Null, ProcessEstimator

StandardErrors = Literal["iid", "nid", "kernel", "cluster", "rank", "none"]


_PARENTE_SANTOS_SILVA = (
    "Parente, P. M. and Santos Silva, J. M. (2016). Quantile regression with clustered data. "
    "Journal of Econometric Methods 5, 1–15."
)


class FitDetails(Details):
    target: str
    standard_errors: str
    degrees_of_freedom: int | float | None = None
    covariance: list[list[list[Number]]] | None = None

    def facts(self) -> dict[str, str]:
        return {"Standard errors": self.standard_errors}


class FitSpec(ModelSpec):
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
        "their density estimate would be poor.",
    )
    bandwidth: Literal["hall_sheather", "bofinger"] = Field(
        "hall_sheather", description="The rule for the bandwidth of the density estimate."
    )
    alternative: Alternative = "two_sided"
    null: Null = 0.0

    @property
    def why_unchecked(self) -> str | None:
        return "no standard errors give no test" if self.standard_errors == "none" else None

    @classmethod
    def citations(cls, fields: Mapping[str, Any]) -> list[str]:
        clustered = "cluster" in fields and fields.get("standard_errors", "cluster") == "cluster"
        return super().citations(fields) + [_PARENTE_SANTOS_SILVA] * clustered
