"""The spec of `permutation`."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from quantinfer.api_schemas.specs.base import Alternative, Draws, ModelSpec, Null


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


class PermutationSpec(ModelSpec):
    """The permutation test of Chung and Olivares: is a randomised treatment's effect constant?"""

    method: Literal["permutation"]
    draws: Draws = Field(
        999, description="Permutations; all are enumerated when they number at most this."
    )
    test: Literal["khmaladze", "koenker_xiao", "classical"] = Field(
        "khmaladze",
        description="A constant effect of unknown size, by permutation or by its limit law; "
        "or (`classical`) an effect equal to `null`.",
    )
    null: Null = Field(0.0, description="The effect under the null of the classical test.")
    alternative: Alternative = Field("two_sided", description="For the classical test.")
    direction: Literal["both", "up", "down"] | None = Field(
        None,
        description="Which way the transform runs over the quantiles: "
        "by default `both`, or `up` for koenker_xiao.",
    )
    shift_estimator: Literal["quantile_median", "quantile_mean", "least_squares"] = Field(
        "quantile_median", description="How the constant effect is estimated."
    )
    strata: str | None = Field(
        None, description="The column within whose values treatment was randomised."
    )
    subgroups: Annotated[list[str], Field(min_length=1), BeforeValidator(_listed)] | None = Field(
        None, description="Columns; each combination of their values is tested on its own."
    )
    multiple_testing: Literal["holm", "bonferroni", "westfall_young"] = Field(
        "holm", description="How the subgroups' p-values are adjusted."
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if isinstance(self.null, list) and len(set(self.null)) != 1:
            raise ValueError(
                "a permutation test needs one null for all quantiles; "
                "subsampling takes one per quantile"
            )
        nulls = self.null if isinstance(self.null, list) else [self.null]
        if len(nulls) not in (1, len(self.quantiles)):
            raise ValueError(
                f"null has {len(nulls)} values for {len(self.quantiles)} quantiles; give one number"
            )
        if self.test == "classical":
            return self
        if nulls[0] != 0 or self.alternative != "two_sided":
            raise ValueError(
                f"{self.test} tests for a constant effect of any size and has no direction; "
                'leave null and alternative out, or set test to "classical"'
            )
        if len(self.quantiles) < 2:
            raise ValueError("a constant effect can only be tested on two or more quantiles")
        if self.test == "koenker_xiao" and self.cluster is not None:
            raise ValueError("koenker_xiao assumes independent rows; with clusters use khmaladze")
        if self.test == "koenker_xiao" and self.multiple_testing == "westfall_young":
            raise ValueError("westfall_young needs permutations; with koenker_xiao use holm")
        if self.test == "koenker_xiao" and self.direction == "both":
            raise ValueError("koenker_xiao has a limit law for one direction; choose up or down")
        self.direction = self.direction or ("up" if self.test == "koenker_xiao" else "both")
        return self
