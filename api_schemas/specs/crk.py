"""The spec and the details of `crk`."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from quantinfer.api_schemas.details import (
    ConstantEffect,
)
from quantinfer.api_schemas.estimator_traits import ESTIMATORS, Traits
from quantinfer.api_schemas.specs.base import About
from quantinfer.api_schemas.specs.estimators import ProcessEstimator
from quantinfer.api_schemas.specs.few_clusters import FewClustersDetails, FewClustersSpec

_CALLAWAY_LI = (
    "Callaway, B. and Li, T. (2019). Quantile treatment effects in difference in differences "
    "models with panel data. Quantitative Economics 10, 1579–1618."
)


class CrkDetails(FewClustersDetails):
    sign_changes: int
    n_treated: int | None = None
    n_control: int | None = None
    matchings: int | None = None
    matchings_enumerated: bool | None = None
    size_matched: bool | None = None
    constant_effect: ConstantEffect | None

    def facts(self) -> dict[str, str]:
        return {"Sign changes": self._counted(self.sign_changes)}


class CrkSpec(FewClustersSpec):
    """The cluster-randomised Kolmogorov-Smirnov test of Hagemann (2023), for few large clusters."""

    about = About(
        "Cluster-randomised Kolmogorov-Smirnov test",
        "a test of the whole curve, for a few large clusters",
        "Hagemann, A. (2023). Inference on quantile processes with a finite number of clusters.",
        {"formula": "score ~ small", "cluster": "school"}
        | {"where": "location == 'urban' and aide == 0", "alternative": "greater"},
        CrkDetails,
        averages_clusters=True,
    )

    method: Literal["crk"]
    estimator: Literal[ProcessEstimator, "difference_in_differences", "supplied"] = Field(
        "quantile_regression", description="When left out, it follows from the other fields."
    )
    treatment: str | None = Field(
        None, description="The column that marks treated clusters, to compare between clusters."
    )
    pair: str | None = Field(
        None, description="The column that pairs treated and control clusters in advance."
    )
    matchings: int = Field(
        1000,
        ge=2,
        le=100_000,
        description="All matchings of clusters are used if they are no more; else this many.",
    )
    unit: str | None = Field(None, description="The column of the panel's unit ids.")
    time: str | None = Field(None, description="The column of the panel's periods.")
    periods: list[int | float | str] | None = Field(
        None,
        min_length=3,
        max_length=3,
        description="Two periods before treatment, then one after. Default: the three in the data.",
    )
    control_column: str | None = Field(
        None,
        description="With an estimate supplied per pair: the column of control clusters' ids.",
    )

    label_fields = ("pair", "unit", "time", "control_column")
    number_fields = ("estimate_column", "quantile_column")

    @property
    def treatment_column(self) -> str | None:
        return self.treatment

    @property
    def is_panel(self) -> bool:
        """Whether the estimator is quantile difference in differences, which follows units."""
        return self.estimator == "difference_in_differences"

    @property
    def traits(self) -> Traits:
        return ESTIMATORS["panel_differences" if self.is_panel else self.estimator]

    @classmethod
    def _estimator_of_rows(cls, fields: dict[str, Any]) -> str:
        panel = any(fields.get(name) is not None for name in ("unit", "time", "periods"))
        return "difference_in_differences" if panel else "quantile_regression"

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if self.is_panel:
            self._require("quantile difference in differences", "treatment", "unit", "time")
            self._refuse("quantile difference in differences", "target")
        elif self.time is not None and self.unit is None and not self.traits.supplied:
            raise ValueError(
                f"remove `time`, which cannot be used for the estimator {self.estimator}. For the "
                "split-panel jackknife, use fit or subsampling"
            )
        else:
            self._refuse(f"the estimator {self.estimator}", "unit", "time", "periods")
        if not self.traits.supplied:
            self._refuse("estimating from rows of data", "control_column")
        if self.control_column is not None:
            self._refuse("estimates supplied per pair", "treatment", "pair")
        if self.pair is not None:
            self._require("pairs fixed in advance", "treatment")
        return self

    @classmethod
    def citations(cls, fields: Mapping[str, Any]) -> list[str]:
        cited = super().citations(fields)
        return [*cited, _CALLAWAY_LI] if cls.model_construct(**fields).is_panel else cited
