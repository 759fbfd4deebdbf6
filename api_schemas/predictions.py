"""Predicted quantiles, and the fitted model that a result keeps in order to make more."""

from typing import Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from quantinfer.api_schemas.details import Number
from quantinfer.api_schemas.specs.predicting import Value


class _Finite(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class Prediction(_Finite):
    """A conditional quantile of the outcome. Its band holds over all the quantiles at its point."""

    at: dict[str, Value]
    quantile: float
    estimate: Number
    std_error: Number = None
    ci_lower: Number = None
    ci_upper: Number = None
    band_lower: Number = None
    band_upper: Number = None


class Scatter(_Finite):
    """Some rows of the data: the outcome `y` against a column of `predict_at`."""

    column: str
    x: list[float]
    y: list[float]
    groups: dict[str, list[Value]] = Field(description="Its other columns that have few values.")

    @model_validator(mode="after")
    def _is_rectangular(self) -> Self:
        if {len(self.y), *map(len, self.groups.values())} != {len(self.x)}:
            raise ValueError("the columns of the scatter differ in length")
        return self


class PredictionContext(_Finite):
    held: dict[str, Value] = Field(description="The values of the regressors that were not given.")
    scatter: Scatter | None


class FactorLevels(_Finite):
    levels: list[str]
    reference: int = Field(ge=0, description="The position of the level that has no dummy.")

    @model_validator(mode="after")
    def _has_its_reference(self) -> Self:
        if self.reference >= len(self.levels):
            raise ValueError("the reference is not among the levels")
        return self


class FittedModel(_Finite):
    """What the formula in `provenance.spec` took from the data. Curves run over `quantiles`."""

    columns: list[str] = Field(description="Those that the formula reads, in the data's order.")
    coefficients: dict[str, list[Number]]
    factors: dict[str, FactorLevels]
    constants: list[list[Number]] = Field(
        description="Of each center(), scale(), bs(), ns() and poly(), in the formula's order."
    )
    mean_effect: list[Number] = Field(description="The fixed effects, averaged over the rows.")
    effects: dict[str, dict[str, list[Number]]] | None = Field(
        description="The curve of each level of each fixed effect; null if they are too many."
    )

    @model_validator(mode="after")
    def _curves_agree(self) -> Self:
        sets = (self.coefficients, *(self.effects or {}).values())
        if any(len(curve) != len(self.mean_effect) for each in sets for curve in each.values()):
            raise ValueError("the model's curves differ in length")
        return self
