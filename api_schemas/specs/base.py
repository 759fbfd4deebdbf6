"""Fields that mean the same in every method."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from quantinfer.api_schemas.details import Details
from quantinfer.api_schemas.estimator_traits import ESTIMATORS, ORDINARY, Traits

DECILES = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
# The largest integer that JavaScript and R read from JSON without rounding.
MAX_SEED = 2**53 - 1
# How a formula with several outcomes begins: c(y1, y2) ~ d.
OUTCOME_LIST = re.compile(r"\s*(?:c|cbind)\s*\(")
_ONE_MEMBER = "it takes one outcome and no `subgroups`, so run a member alone, with `where`"


def _inside_unit_interval(quantile: float) -> float:
    if not 0 < quantile < 1:
        raise ValueError(
            f"a quantile lies strictly between 0 and 1 (0.5 is the median): {quantile}"
        )
    return quantile


def _distinct(quantiles: list[float]) -> list[float]:
    if len(set(quantiles)) < len(quantiles):
        raise ValueError("a quantile is listed twice; list each once")
    return quantiles


def listed(value: Any) -> Any:
    """Take a lone value as a list of one, which is how R serialises such a vector."""
    return [value] if isinstance(value, int | float) else value


def listed_text(value: Any) -> Any:
    """Take a lone text as a list of one."""
    return [value] if isinstance(value, str) else value


Quantiles = Annotated[
    list[Annotated[float, AfterValidator(_inside_unit_interval)]],
    Field(min_length=1, description="Each strictly between 0 and 1."),
    AfterValidator(_distinct),
    BeforeValidator(listed),
]
Alternative = Annotated[
    Literal["two_sided", "greater", "less"],
    Field(description="The side of the null on which the effect is sought."),
]
Null = Annotated[
    float | list[float], Field(description="The value under the null: one, or one per quantile.")
]
Draws = Annotated[int, Field(ge=1, description="The number of resamples.")]
MultipleTesting = Literal["romano_wolf", "holm", "bonferroni", "benjamini_hochberg"]


class About(NamedTuple):
    """What help, pages and reports say of a method."""

    title: str
    purpose: str
    citation: str | None
    # Flags as they are typed, for `example_file` if the method takes data.
    example: Mapping[str, Sequence[str]]
    details: type[Details]
    # Whether its estimates are the means of those of single clusters.
    averages_clusters: bool = False
    # Whether its chunks are a product in themselves, and so are stored beyond the job's end.
    keeps_parts: bool = False
    # The file in examples that its example runs on.
    example_file: str = "star.csv"


class Options(BaseModel):
    """A spec or a part of one. Unknown fields and numbers that are not finite are refused."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)


class Choice(BaseModel):
    """The method that advice chose for a job that named none."""

    method: str
    reason: str
    added: dict[str, Any] = Field(description="The options that advice set, beside the job's own.")


class BaseSpec(Options):
    """What every job has."""

    about: ClassVar[About]

    method: str
    dataset: str | None = Field(None, description="The id of an uploaded dataset.")
    data: dict[str, list[Any]] | None = Field(None, description="Inline data, by column.")
    seed: int | None = Field(
        None, ge=0, le=MAX_SEED, description="Chosen and recorded when left out."
    )
    device: Literal["auto", "cpu", "gpu"] = Field(
        "auto", description="`auto` adds a GPU when that ends the job sooner."
    )
    as_published: bool = Field(
        False, description="Use the paper's algorithm, without the corrections that keep its level."
    )
    # It only travels to the result. It is no option, so the recorded spec leaves it out.
    advice: Choice | None = Field(
        None,
        exclude=True,
        description="Set by the service if advice chose the method. One that you send is ignored.",
    )

    @property
    def keeps_parts(self) -> bool:
        """Whether the job's chunks are a product in themselves, to be stored beyond its end."""
        return self.about.keeps_parts

    @classmethod
    def citations(cls, fields: Mapping[str, Any]) -> list[str]:
        """List what to cite for a job, given the spec that its result records, and its details."""
        return [cls.about.citation] if cls.about.citation else []


class ModelSpec(BaseSpec):
    """A job that estimates a model on rows of data."""

    formula: str | None = Field(
        None,
        description="R style; fixed effects follow `|`, and instruments a second `~`. Several "
        "outcomes are written c(y1, y2) ~ d.",
    )
    cluster: str | None = Field(None, description="The column of cluster ids, or `a:b`.")
    weights: str | None = Field(None, description="Observation weights: a column, or `1/w`.")
    weight_type: Literal["sampling", "frequency"] = Field(
        "sampling", description="With `frequency`, a weight counts identical rows."
    )
    jitter: bool = Field(
        False, description="Spread tied outcomes evenly, halfway to the neighbouring values."
    )
    where: str | None = Field(None, description="A condition that selects rows.")
    target: str | None = Field(
        None, description="The term under test; by default the first after the intercept."
    )
    quantiles: Quantiles = DECILES
    alpha: float = Field(0.05, gt=0, lt=1, description="The level of tests and intervals.")
    subgroups: Annotated[list[str], Field(min_length=1), BeforeValidator(listed_text)] | None = (
        Field(None, description="Columns; each combination of their values is analysed on its own.")
    )
    multiple_testing: MultipleTesting | None = Field(
        None,
        description="How p-values are adjusted over outcomes and subgroups: by default "
        "`romano_wolf` where they can share draws, and else `holm`.",
    )
    check: bool | Literal["auto"] = Field(
        False,
        description="Estimate how often the test rejects a true hypothesis on this design. "
        "`auto`, the default of the command line and the page, does so if it is quick.",
    )
    check_replications: int | None = Field(
        None, ge=1, description="The outcomes that `check` draws; by default 400 at the 5% level."
    )

    # The method's further fields that name a column: of labels, and of numbers. Rows that tie on
    # the outcome and the formula are ordered by these columns, in this order.
    label_fields: ClassVar[tuple[str, ...]] = ()
    number_fields: ClassVar[tuple[str, ...]] = ()

    @property
    def label_columns(self) -> dict[str, str]:
        """Map each of `label_fields` that is set to its column."""
        return self._columns(self.label_fields)

    @property
    def number_columns(self) -> dict[str, str]:
        """Map each of `number_fields` that is set to its column."""
        return self._columns(self.number_fields)

    @property
    def treatment_column(self) -> str | None:
        """The column or condition that marks treated clusters, in a method that compares them."""
        return None

    @property
    def traits(self) -> Traits:
        """Those of the job's estimator."""
        return ESTIMATORS[ORDINARY]

    @property
    def jackknifed(self) -> bool:
        """Whether the split-panel jackknife corrects the estimates."""
        return False

    @property
    def tested_hypothesis(self) -> str:
        """What the first test is of, in the words of the field `hypothesis`."""
        return "no_effect"

    @property
    def null_effect(self) -> float | list[float] | None:
        """The field `null`, in a method that has one."""
        return None

    @property
    def n_draws(self) -> int | None:
        """The field `draws`, in a method that has one."""
        return None

    def _columns(self, fields: Iterable[str]) -> dict[str, str]:
        given = vars(self)
        return {field: given[field] for field in fields if isinstance(given[field], str)}

    @property
    def why_unchecked(self) -> str | None:
        """Why the test's level cannot be checked, if it cannot."""
        return None

    @property
    def why_one_way(self) -> str | None:
        """Why the job cannot cluster in two dimensions, and what can, if it cannot."""
        return f"{self.method} has no theory for that: use fit or wild_bootstrap"

    @property
    def why_no_instruments(self) -> str | None:
        """Why the formula cannot have instruments, and what can, if it cannot."""
        return f"{self.method} has no theory for them: use subsampling or fit"

    @property
    def lists_outcomes(self) -> bool:
        """Whether the formula's outcomes are written as c(y1, y2)."""
        return bool(OUTCOME_LIST.match(self.formula or ""))

    @property
    def is_family(self) -> bool:
        """Whether the method is run for each outcome in each subgroup, and adjusted for that."""
        return self.lists_outcomes or self.subgroups is not None

    @property
    def why_unshared(self) -> str | None:
        """Why the members of a family cannot share their draws, if they cannot."""
        return f"{self.method} has none: use wild_bootstrap"

    @property
    def has_cluster_scores(self) -> bool:
        """Whether a member that shares no draws can give its clusters' scores instead."""
        return False

    @property
    def rows_depend_over_time(self) -> bool:
        """Whether rows of different clusters, and so of any two subgroups, may be dependent."""
        return False

    def member(self, formula: str) -> Self:
        """Return the spec of one member of the family, whose rows the family chooses."""
        plain = {"multiple_testing": type(self).model_fields["multiple_testing"].default}
        return self.model_copy(
            update=plain | {"formula": formula, "subgroups": None, "where": None}
        )

    @model_validator(mode="after")
    def _family_can_be_run(self) -> Self:
        if not self.is_family:
            if self.multiple_testing and not type(self).model_fields["multiple_testing"].default:
                raise ValueError(
                    "multiple_testing adjusts over several outcomes, c(y1, y2) ~ d, or over "
                    "`subgroups`; give one of those, or leave it out"
                )
            return self
        if self.formula is None:
            raise ValueError("subgroups need a formula")
        for field in ("keep_draws", "predict_at"):
            if getattr(self, field, None):
                raise ValueError(f"leave `{field}` out: {_ONE_MEMBER}")
        if self.multiple_testing is None:
            self.multiple_testing = "holm" if self.why_unshared else "romano_wolf"
        if self.multiple_testing == "romano_wolf" and self.why_unshared:
            raise ValueError(
                f"romano_wolf needs draws that the members share, and {self.why_unshared}; or "
                "choose holm or benjamini_hochberg"
            )
        return self

    @model_validator(mode="after")
    def _can_be_checked(self) -> Self:
        reason = _ONE_MEMBER if self.is_family else self.why_unchecked
        if reason and self.check is True:
            raise ValueError(f"leave `check` out: {reason}")
        self.check = False if reason else self.check
        return self

    @model_validator(mode="after")
    def _counts_need_a_column(self) -> Self:
        if self.weight_type == "frequency" and self.weights is None:
            raise ValueError("weight_type frequency needs `weights`, the column of counts")
        return self
