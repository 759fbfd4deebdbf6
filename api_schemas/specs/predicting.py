"""Fields of the methods that fit one model to all the rows, and so can predict."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from quantinfer.api_schemas.specs.base import ModelSpec

Value = int | float | str


def _listed(values: Any) -> Any:
    return [values] if isinstance(values, Value) else values


Values = Annotated[list[Value], Field(min_length=1), BeforeValidator(_listed)]


class PredictingSpec(ModelSpec):
    predict_at: dict[str, Values] | None = Field(
        None,
        min_length=1,
        description="Values of columns, crossed, at which to predict the outcome's quantiles. "
        "Other columns stay at their mean or commonest level.",
    )
    scatter_rows: int | None = Field(
        None,
        ge=0,
        le=10_000,
        description="Rows of the data that the result keeps, to draw under predictions; by "
        "default 500.",
    )

    @model_validator(mode="after")
    def _scatter_needs_predictions(self) -> Self:
        if self.scatter_rows and self.predict_at is None:
            raise ValueError("scatter_rows are drawn under predictions; give predict_at too")
        return self

    @model_validator(mode="after")
    def _estimator_can_predict(self) -> Self:
        if (kind := self.traits.kind) and self.traits.marginal and self.predict_at is not None:
            raise ValueError(
                f"{kind.title} is about unconditional quantiles, and predicts none for a row; "
                "leave predict_at out, or choose quantile_regression"
            )
        return self
