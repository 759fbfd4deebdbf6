"""Fields of the methods that estimate within each cluster and then randomise the estimates."""

from typing import Any, Self

from pydantic import Field, model_validator

from quantinfer.api_schemas.corrections import FewClustersCorrections
from quantinfer.api_schemas.details import ClusterEstimate, Details, Histogram
from quantinfer.api_schemas.specs.base import Alternative, Draws, Null
from quantinfer.api_schemas.specs.estimators import EstimatorSpec


class FewClustersDetails(Details):
    target: str
    direction: str
    enumerated: bool
    smallest_p_value: float
    distribution: Histogram
    clusters: list[ClusterEstimate]

    def _counted(self, arrangements: int) -> str:
        return f"{arrangements:,} ({'all' if self.enumerated else 'sampled'})"


class FewClustersSpec(EstimatorSpec):
    """What `crk` and `placebo` share."""

    cluster: str = Field(description="The column of cluster ids.")
    alternative: Alternative = "two_sided"
    null: Null = 0.0
    draws: Draws = Field(
        65_536, description="All arrangements are enumerated if they are no more; else this many."
    )
    intervals: bool = Field(True, description="Whether to invert the test for intervals.")
    studentize: bool = Field(
        False, description="Put the quantiles on one scale, so that the noisiest does not decide."
    )
    drop_unidentified: bool = Field(
        False, description="Leave out, with a warning, clusters that cannot estimate the target."
    )
    estimate_column: str | None = Field(
        None, description="The column of estimates that you supply in place of a formula."
    )
    quantile_column: str | None = Field(
        None, description="The column that says which quantile a supplied estimate is for."
    )

    @property
    def null_effect(self) -> float | list[float]:
        return self.null

    @property
    def n_draws(self) -> int:
        return self.draws

    @property
    def corrections(self) -> FewClustersCorrections:
        return FewClustersCorrections.of(self.as_published)

    @property
    def why_unchecked(self) -> str | None:
        reason = "it draws outcomes for rows of data, and supplied estimates have none"
        return reason if self.estimate_column is not None else None

    @classmethod
    def _implied_estimator(cls, fields: dict[str, Any]) -> str:
        supplied = fields.get("estimate_column") is not None
        return "supplied" if supplied else cls._estimator_of_rows(fields)

    @classmethod
    def _estimator_of_rows(cls, fields: dict[str, Any]) -> str:
        raise NotImplementedError

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.traits.supplied:
            self._require("supplied estimates", "estimate_column")
            self._refuse("supplied estimates", "formula", "weights", "target")
        else:
            self._require("estimating from rows of data", "formula")
            self._refuse("estimating from rows of data", "estimate_column", "quantile_column")
        return self

    def _require(self, purpose: str, *names: str) -> None:
        if missing := [f"`{name}`" for name in names if getattr(self, name) is None]:
            raise ValueError(f"give {' and '.join(missing)} for {purpose}")

    def _refuse(self, purpose: str, *names: str) -> None:
        if given := [f"`{name}`" for name in names if getattr(self, name) not in (None, False)]:
            raise ValueError(f"remove {' and '.join(given)}, which cannot be used for {purpose}")
