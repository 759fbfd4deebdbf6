"""General linear restrictions R(τ) β(τ) = r(τ), in one shape for every method."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from quantinfer.api_schemas.specs.base import Alternative, Null, Options, listed_text
from quantinfer.api_schemas.specs.predicting import PredictingSpec

# As a target or a restriction, this stands for every term but the intercept.
ALL_SLOPES = "."
_LONGEST_TEXT = 10_000
# The tags of a restriction's two forms. They are no part of a field's name.
FORMS = _TEXT, _WEIGHTS = "[text]", "[weights]"


class Restriction(Options):
    """One row of R and r: a weighted sum of coefficients, and its value under the null."""

    terms: dict[str, float | list[float]] = Field(
        min_length=1, description="The weight of each term: one, or one per quantile."
    )
    null: Null = 0.0
    across_quantiles: bool = Field(
        False,
        description="Add the quantiles' weighted sums into one contrast. Otherwise each quantile "
        "has a contrast of its own.",
    )


def _form(value: Any) -> str:
    return _TEXT if isinstance(value, str) else _WEIGHTS


Restrictions = Annotated[
    list[
        Annotated[
            Annotated[Restriction, Tag(_WEIGHTS)]
            | Annotated[str, Field(max_length=_LONGEST_TEXT), Tag(_TEXT)],
            Discriminator(_form),
        ]
    ],
    Field(
        min_length=1,
        description="Contrasts to estimate, and to test jointly in place of `target` and `null`.",
    ),
    BeforeValidator(listed_text),
]


class PooledSpec(PredictingSpec):
    """A linear hypothesis about one quantile regression on all the rows."""

    cluster: str | None = Field(
        None, description="The column of cluster ids, `a:b`, or `a + b` to cluster in two ways."
    )
    hypothesis: str
    alternative: Alternative = "two_sided"
    null: Null = 0.0
    restrictions: Restrictions | None = None
    relative: bool = Field(
        False, description="Also give a 0/1 target's effect over the control group's quantile."
    )

    @property
    def tested_hypothesis(self) -> str:
        return self.hypothesis

    @property
    def null_effect(self) -> float | list[float]:
        return self.null

    @property
    def why_one_way(self) -> str | None:
        return None

    @model_validator(mode="after")
    def _hypothesis_is_consistent(self) -> Self:
        if self.restrictions is not None and self.null != 0:
            raise ValueError("with restrictions, give each one its own null")
        if self.relative and (self.restrictions is not None or self.hypothesis != "no_effect"):
            raise ValueError("`relative` is of a `target`: leave restrictions and hypothesis out")
        if self.hypothesis == "no_effect":
            return self
        needed = {"constant_effect": 2, "location_scale": 3}.get(self.hypothesis, 1)
        if len(self.quantiles) < needed:
            raise ValueError(f"{self.hypothesis} needs {needed} or more quantiles")
        if self.alternative != "two_sided":
            raise ValueError(f"{self.hypothesis} has no direction; leave alternative out")
        if self.null != 0 and (self.hypothesis == "exogeneity" or not isinstance(self.null, list)):
            raise ValueError(
                f"{self.hypothesis} holds whatever the effect's size; leave null out, or leave "
                "hypothesis out to test that the effect equals null at every quantile"
            )
        return self
