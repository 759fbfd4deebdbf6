"""The spec and the details of `permutation`."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from quantinfer.api_schemas.corrections import PermutationCorrections
from quantinfer.api_schemas.details import Details, Fields, Number
from quantinfer.api_schemas.specs.base import (
    About,
    Alternative,
    Draws,
    ModelSpec,
    MultipleTesting,
    Null,
)

_KOENKER_XIAO = (
    "Koenker, R. and Xiao, Z. (2002). Inference on the quantile regression process. "
    "Econometrica 70, 1583–1612."
)


class PermutedSample(Fields):
    """The test of one subgroup, or of all the rows. The curves are at `quantiles`."""

    subgroup: str | None = None
    estimates: list[Number] | None = None
    quantiles: list[float]
    density: list[Number]
    process: list[Number]
    transformed: dict[str, list[Number]]
    shift: Number
    n_treated: int
    n_control: int
    draws: int
    enumerated: bool
    singular_draws: int
    unverified_draws: int


class PermutationDetails(Details):
    """Holds either `subgroups`, or the fields of the one sample."""

    target: str
    subgroups: list[PermutedSample] | None = None
    quantiles: list[float] | None = None
    density: list[Number] | None = None
    process: list[Number] | None = None
    transformed: dict[str, list[Number]] | None = None
    shift: Number = None
    n_treated: int | None = None
    n_control: int | None = None
    enumerated: bool | None = None
    singular_draws: int | None = None
    unverified_draws: int | None = None


class PermutationSpec(ModelSpec):
    """The permutation test of Chung and Olivares: is a randomised treatment's effect constant?"""

    about = About(
        "Permutation test",
        "whether a randomised treatment has the same effect on everyone",
        "Chung, E. and Olivares, M. Supplement for Comment on “Can variation in subgroups’ "
        "average treatment effects explain treatment effect heterogeneity? Evidence from a social "
        "experiment”.",
        {
            "formula": "score ~ small",
            "where": "school == 27 and aide == 0",
            "quantiles": "0.2:0.8:0.1",
        },
        PermutationDetails,
    )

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
    multiple_testing: MultipleTesting | Literal["westfall_young"] = Field(  # type: ignore[assignment]
        "holm", description="How p-values are adjusted over outcomes and subgroups."
    )

    @property
    def is_family(self) -> bool:
        """The paper's own test takes the subgroups of one outcome, and permutes them apart."""
        return self.lists_outcomes or (self.subgroups is not None and not self.why_unshared)

    @property
    def why_unshared(self) -> str | None:
        return None if self.multiple_testing == "romano_wolf" else "they are permuted apart"

    @property
    def label_columns(self) -> dict[str, str]:
        subgroups = {f"subgroups.{at}": column for at, column in enumerate(self.subgroups or ())}
        return subgroups | self._columns(["strata"])

    @property
    def tested_hypothesis(self) -> str:
        return "no_effect" if self.test == "classical" else "constant_effect"

    @property
    def null_effect(self) -> float | list[float]:
        return self.null

    @property
    def n_draws(self) -> int:
        return self.draws

    @property
    def corrections(self) -> PermutationCorrections:
        return PermutationCorrections.of(self.as_published)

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
        if self.lists_outcomes and self.multiple_testing == "westfall_young":
            raise ValueError(
                "westfall_young takes its tests to be independent, which several outcomes are "
                "not; use romano_wolf"
            )
        if self.test == "koenker_xiao" and self.multiple_testing == "romano_wolf":
            raise ValueError("romano_wolf needs permutations; with koenker_xiao use holm")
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

    @property
    def permutes(self) -> bool:
        """By default the limit law of `koenker_xiao` is checked against permutations."""
        return self.test != "koenker_xiao" or self.corrections.verify_limit_law

    @classmethod
    def citations(cls, fields: Mapping[str, Any]) -> list[str]:
        cited = super().citations(fields)
        return [*cited, _KOENKER_XIAO] if fields["test"] == "koenker_xiao" else cited
