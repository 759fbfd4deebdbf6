"""The spec and the details of `event_study`."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field

from quantinfer.api_schemas.details import Details, Fields, Number
from quantinfer.api_schemas.measures import Measures
from quantinfer.api_schemas.specs.base import About, Alternative, ModelSpec

ESTIMATOR_TITLES = {
    "changes_in_changes": "Changes-in-changes",
    "quantile_did": "Quantile difference in differences",
}
_STAGGERED = (
    "Callaway, B. and Sant'Anna, P. H. C. (2021). Difference-in-differences with multiple time "
    "periods. Journal of Econometrics 225, 200–230."
)
_CONDITIONAL = (
    "Melly, B. and Santangelo, G. (2015). The changes-in-changes model with covariates. Working "
    "paper, University of Bern."
)


class CohortEffect(Fields):
    """A cohort's effect over all its periods with the policy, at a quantile or in a measure."""

    cohort: str
    term: str
    quantile: float | None
    measure: str | None
    estimate: Number
    std_error: Number
    ci_lower: Number
    ci_upper: Number
    band_lower: Number
    band_upper: Number
    p_value: Number


class EffectBounds(Fields):
    """What a discrete outcome identifies of an effect. With no `event_time` it is the overall."""

    event_time: int | None
    quantile: float | None
    measure: str | None
    lower: float
    upper: float


class EffectSample(Fields):
    """What the effect at an event time, or with none the overall effect, rests on."""

    event_time: int | None
    cohorts: int
    treated_clusters: int | None
    treated_rows: int
    degrees_of_freedom: Number


class Comparison(Fields):
    """One cohort in one period, beside its controls.

    `outside_range` is the share of its outcomes in the base period that lie beyond the controls'.
    """

    cohort: str
    period: str
    event_time: int
    treated_rows: int
    control_rows: int
    outside_range: float


class EventStudyDetails(Details):
    """A cohort is named by the first period in which it has the policy."""

    target: str
    estimator: str
    control_group: str
    n_cohorts: int
    n_periods: int
    degrees_of_freedom: float  # of the overall effect
    controls: list[str]
    cohorts: list[CohortEffect]
    event_times: list[EffectSample]
    comparisons: list[Comparison]
    bounds: list[EffectBounds] | None = None

    def facts(self) -> dict[str, str]:
        after = [each for each in self.comparisons if each.event_time >= 0]
        outside = sum(each.outside_range * each.treated_rows for each in after)
        share = outside / sum(each.treated_rows for each in after)
        mapped = self.estimator == "changes_in_changes"
        return {
            "Estimator": ESTIMATOR_TITLES[self.estimator].lower(),
            "Cohorts": f"{self.n_cohorts:,}, over {self.n_periods:,} periods",
            "Control group": self.control_group.replace("_", " "),
            "Outside the controls' range": f"{share:.1%} of the treated" if mapped else "",
        } | super().facts()


class EventStudySpec(ModelSpec):
    """Quantile effects of a policy on its adopters: overall, by event time and by cohort."""

    about = About(
        "Event study",
        "a policy's effects over time, by changes-in-changes or quantile DiD",
        "Athey, S. and Imbens, G. W. (2006). Identification and inference in nonlinear "
        "difference-in-differences models. Econometrica 74, 431–497.",
        {"formula": "log(pay) ~ policy", "cluster": "state", "time": "year"},
        EventStudyDetails,
        example_file="staggered.csv",
    )

    method: Literal["event_study"]
    time: str | None = Field(None, description="The column of periods: numbers or dates.")
    group: str | None = Field(
        None, description="The column of the units that adopt the policy. Default: the clusters."
    )
    estimator: Literal["changes_in_changes", "quantile_did"] = Field(
        "changes_in_changes", description="How the controls' change gives the counterfactual."
    )
    control_group: Literal["not_yet_treated", "never_treated"] = Field(
        "not_yet_treated", description="The units that a cohort is compared with."
    )
    leads: int | None = Field(
        None, ge=1, description="Keep event times from minus this on. Default: all."
    )
    lags: int | None = Field(
        None, ge=0, description="Keep event times up to this, in the overall effect too."
    )
    measures: Measures = Field([])
    relative: bool = Field(
        False, description="Also give each effect as a share of the counterfactual's value."
    )
    regressions: int = Field(
        50,
        ge=2,
        le=1000,
        description="With controls, the quantile regressions that describe each distribution.",
    )
    draws: int = Field(999, ge=2, description="The number of resamples.")
    alternative: Alternative = "two_sided"

    label_fields = ("group",)
    number_fields = ("time",)

    @property
    def n_draws(self) -> int:
        return self.draws

    @property
    def why_one_way(self) -> str:
        return "event_study resamples in one: cluster by the units that adopt the policy"

    @property
    def why_unshared(self) -> str:
        return "event_study draws within cohorts, which differ between members"

    @classmethod
    def citations(cls, fields: Mapping[str, Any]) -> list[str]:
        cited = super().citations(fields)
        if fields.get("n_periods", 0) > 2:
            cited.append(_STAGGERED)
        if fields.get("controls"):
            cited.append(_CONDITIONAL)
        return cited
