"""General linear restrictions R(τ) β(τ) = r(τ), in one shape for every method."""

from typing import Annotated

from pydantic import Field

from quantinfer.api_schemas.specs.base import Null, Options


class Restriction(Options):
    """One row of R and r: a weighted sum of coefficients, and its value under the null."""

    terms: dict[str, float | list[float]] = Field(
        min_length=1, description="The weight of each term: one, or one per quantile."
    )
    null: Null = 0.0


Restrictions = Annotated[
    list[Restriction],
    Field(min_length=1, description="Tested jointly, in place of `target` and `null`."),
]
