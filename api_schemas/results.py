"""The one result envelope that every method fills."""

import math
from functools import cache
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    TypeAdapter,
    ValidationInfo,
    field_serializer,
)
from pydantic_core import CoreSchema, core_schema

from quantinfer.api_schemas.details import Details
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.predictions import FittedModel, Prediction, PredictionContext
from quantinfer.api_schemas.specs import SPECS
from quantinfer.api_schemas.specs.base import Choice

# The name of the test that one outcome's subgroups are alike.
EQUAL_SUBGROUPS = "equal_subgroups"


class Record(BaseModel):
    """A part of a result. A number that is not finite is a fault of ours, so it is refused."""

    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)


class Notice(Record):
    """Something that the researcher should know before citing the result."""

    code: str = Field(description="Stable across releases.")
    message: str
    level_holds: bool = Field(
        False,
        description="Present if the test allows for what the code would otherwise put in doubt.",
        exclude_if=lambda holds: not holds,
    )


class Estimate(Record):
    """One term at one quantile. Fields that the method does not define are null."""

    outcome: str | None = Field(
        None,
        description="Present with several outcomes or subgroups.",
        exclude_if=lambda name: name is None,
    )
    subgroup: str | None = Field(
        None,
        description="Present with subgroups, as in `region=north`.",
        exclude_if=lambda name: name is None,
    )
    term: str
    quantile: float | None
    measure: str | None = Field(
        None,
        description="Present in a row of `measures`, whose quantile is null.",
        exclude_if=lambda measure: measure is None,
    )
    event_time: int | None = Field(
        None,
        description="Present in an event study: the periods since adoption, or null for the "
        "overall effect.",
        exclude_if=lambda event_time: event_time is None,
    )
    estimate: float | None
    std_error: float | None = None
    ci_lower: float | None = None
    ci_upper: float | None = None
    band_lower: float | None = None
    band_upper: float | None = None
    p_value: float | None = Field(
        None,
        description="Present if the interval comes from a bootstrap or from subsamples: of the "
        "two-sided test of zero that it inverts, at this quantile alone.",
        exclude_if=lambda p_value: p_value is None,
    )
    unbounded: bool = Field(
        False,
        description="Present if the interval has no end on either side. If one end alone is null, "
        "the interval is unbounded on that side.",
        exclude_if=lambda unbounded: not unbounded,
    )


class HypothesisTest(Record):
    """One test. `reject` is `p_value <= alpha`."""

    hypothesis: str = Field(description="The null hypothesis, in words.")
    statistic: float | None
    critical_value: float | None
    p_value: float
    reject: bool
    name: str = Field(description="A stable name of the procedure.")
    alternative: str = "two_sided"
    term: str | None = None
    quantile: float | None = Field(None, description="Set when one quantile alone is tested.")
    measure: str | None = Field(
        None,
        description="Present when one of `measures` is tested.",
        exclude_if=lambda measure: measure is None,
    )
    outcome: str | None = Field(
        None,
        description="Present in a family's tests of one outcome.",
        exclude_if=lambda name: name is None,
    )
    subgroup: str | None = None
    unadjusted_p_value: float | None = Field(
        None, description="Set when `p_value` is adjusted for multiple testing."
    )


class QuantileRate(Record):
    quantile: float
    rejection_rate: float


class LevelCheck(Record):
    """How often the requested test rejects on the same design when its hypothesis is true."""

    rejection_rate: float
    std_error: float = Field(description="The Monte Carlo error of `rejection_rate`.")
    replications: int = Field(description="The drawn outcomes on which the test gave an answer.")
    refused: int = Field(description="Those on which it gave none.")
    draws: int | None = Field(description="The test's draws in each replication.")
    hypothesis: str = Field(description="Of the test whose rate this is.")
    quantile: float | None = Field(
        description="Of that test, if each quantile is tested alone: the first, or the worst "
        "if one rejects too often."
    )
    by_quantile: list[QuantileRate] = Field(description="The rates of the tests at one quantile.")


def member_name(outcome: str, subgroup: str | None) -> str:
    """Put a member of a family into words: "wage where region=north"."""
    return outcome if subgroup is None else f"{outcome} where {subgroup}"


class MemberError(Record):
    """Why a member could not be estimated: the error that its own job would have had."""

    code: str
    message: str

    @classmethod
    def of(cls, error: InputError) -> "MemberError":
        return cls(code=error.code, message=error.message)


class Member(Record):
    """One outcome in one subgroup. Its rows of `estimates` and `tests` carry the same two names."""

    outcome: str
    subgroup: str | None = None
    error: MemberError | None = Field(None, description="Set if it has no estimates and no tests.")
    n_obs: int | None = None
    n_clusters: int | None = None
    control_quantiles: list[float] | None = Field(
        None, description="The outcome's `quantiles` in the control group, if there is one."
    )
    treated_arm: str | None = None
    references: dict[str, str] = {}
    warnings: list[Notice] = []
    details: dict[str, Any] = Field({}, description="Those that its own job would have had.")

    @property
    def name(self) -> str:
        return member_name(self.outcome, self.subgroup)


class Family(Record):
    """The outcomes and subgroups of a job, whose p-values are adjusted together."""

    multiple_testing: str
    outcomes: list[str]
    subgroups: list[str]
    members: list[Member] = Field(description="By outcome, and then by subgroup.")


class Provenance(Record):
    """What is needed to repeat the job."""

    spec: dict[str, Any] = Field(description="The spec, with its defaults and seed filled in.")
    seed: int
    data_hash: str | None
    versions: dict[str, str]
    device: str
    solver: str | None = Field(None, description="`kernel` (compiled C++) or `jax`.")
    timings: dict[str, float] = Field(description="Seconds.")


class Findings(Record):
    """What every method reports."""

    method: str
    n_obs: int | None
    n_clusters: int | None
    quantiles: list[float]
    estimates: list[Estimate] = []
    tests: list[HypothesisTest] = Field([], description="The requested test comes first.")
    objective: list[float] | None = Field(None, description="Check-function loss per quantile.")
    predictions: list[Prediction] | None = Field(
        None, description="Present with `predict_at`.", exclude_if=lambda found: found is None
    )
    prediction_context: PredictionContext | None = Field(
        None, description="Present with `predict_at`.", exclude_if=lambda found: found is None
    )
    level_check: LevelCheck | None = Field(
        None, description="Present with `check`.", exclude_if=lambda found: found is None
    )
    family: Family | None = Field(
        None,
        description="Present with several outcomes or subgroups.",
        exclude_if=lambda found: found is None,
    )
    warnings: list[Notice] = []

    @field_serializer("estimates", mode="wrap")
    def _with_event_times(self, rows: list[Estimate], write: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        """Write an event study's overall effect with a null `event_time`.

        With a return type, the JSON schema would no longer describe the rows.
        """
        written = write(rows)
        if self.method == "event_study":
            return [row | {"event_time": row.get("event_time")} for row in written]
        return written


class _ByMethod:
    """Validates details as those of the result's method, and writes them as the dict they are."""

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> CoreSchema:
        return core_schema.with_info_after_validator_function(self._read, core_schema.any_schema())

    def __get_pydantic_json_schema__(self, schema: CoreSchema, handler: Any) -> dict[str, Any]:
        kinds = [spec.about.details for spec in SPECS.values()]
        return {"anyOf": [_adapter(k).json_schema() | {"title": k.__name__} for k in kinds]}

    @staticmethod
    def _read(details: Any, info: ValidationInfo) -> Details:
        return details_of(info.data.get("method", ""), details)


def details_of(method: str, details: Any) -> Details:
    """Validate details as those of a method. A family's own are empty."""
    spec = SPECS.get(method)
    kind = spec.about.details if spec and details else Details
    return _adapter(kind).validate_python(_plain(details))


@cache
def _adapter(kind: type[Details]) -> TypeAdapter[Details]:
    return TypeAdapter(kind)


class DetailedFindings(Findings):
    """Findings with the details of their method."""

    details: Annotated[Details, _ByMethod()] = Field(default_factory=Details)


class Result(DetailedFindings):
    """A method's findings with their provenance."""

    labels: dict[str, str] = Field(
        default_factory=dict,
        description="The descriptions of the columns in use, if the data file has any.",
        exclude_if=lambda labels: not labels,
    )
    treated_arm: str | None = Field(
        None,
        description="The rows that count as treated, in a job that compares two arms.",
        exclude_if=lambda arm: arm is None,
    )
    references: dict[str, str] = Field(
        default_factory=dict,
        description="The reference level of each factor among the regressors, if there are any.",
        exclude_if=lambda references: not references,
    )
    fitted_model: FittedModel | None = Field(
        None,
        description="What predicts for new rows, from a method that fits one model to all.",
        exclude_if=lambda model: model is None,
    )
    advice: Choice | None = Field(
        None,
        description="Present if the job named no method, and advice chose one.",
        exclude_if=lambda choice: choice is None,
    )
    provenance: Provenance


def _plain(value: Any) -> Any:
    """Turn arrays into lists, and numbers that JSON cannot hold into null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        # A covariance can have millions of numbers, in rows that are quicker checked whole.
        if set(map(type, value)) == {float} and math.isfinite(sum(value)):
            return list(value)
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
