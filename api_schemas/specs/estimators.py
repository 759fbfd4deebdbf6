"""The estimators of a quantile process: their options, their sources and what they report."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from quantinfer.api_schemas.corrections import EstimatorCorrections
from quantinfer.api_schemas.details import Details, Fields, Number
from quantinfer.api_schemas.estimator_traits import ESTIMATORS, KINDS, ORDINARY, Traits, traits_of
from quantinfer.api_schemas.measures import Measures
from quantinfer.api_schemas.specs.base import ModelSpec, listed

# Each can be refitted on any rows with any weights.
ProcessEstimator = Literal[
    "quantile_regression", "instrumental", "moments", "rif", "reweighted", "censored"
]
CENSORING_FIELDS = ("censored_below", "censored_above")
_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|“[^”]*”|‘[^’]*’""")


_JACKKNIFE = (
    "Dhaene, G. and Jochmans, K. (2015). Split-panel jackknife estimation of fixed-effect models. "
    "Review of Economic Studies 82, 991–1030."
)
_WEAK_INSTRUMENTS = (
    "Chernozhukov, V. and Hansen, C. (2008). Instrumental variable quantile regression: a robust "
    "inference approach. Journal of Econometrics 142, 379–398."
)


def has_instruments(formula: object) -> bool:
    """Whether a formula has a second ~, outside quotes."""
    return _QUOTED.sub("", str(formula)).count("~") > 1


class FirstStage(Fields):
    """The least squares regression of the endogenous term on the controls and the instruments."""

    term: str
    instruments: list[str]
    f_statistic: Number
    partial_r_squared: Number


class Root(Fields):
    """An effect at which the instruments' coefficient is zero."""

    quantile: float
    estimate: float


class Stretch(Fields):
    """A part of a confidence set. A null end is no end."""

    quantile: float
    lower: Number
    upper: Number


class Density(Fields):
    """An unconditional quantile of the outcome, and the estimate of its density there."""

    quantile: float
    value: float
    density: float


class ArmOverlap(Fields):
    """The propensity scores of an arm's rows, and its effective sample size (Σw)² / Σw²."""

    arm: str
    rows: int
    trimmed: int
    effective_rows: float
    lowest_score: float
    highest_score: float


class Censoring(Fields):
    """A point is null on a side that is not censored, or where it varies from row to row."""

    below: Number
    above: Number
    share_below: float
    share_above: float


class RowsUsed(Fields):
    """How many rows censored quantile regression was fitted on, at one quantile."""

    quantile: float
    rows: int


class EstimatorDetails(Details):
    """Each field is present with the estimator that it belongs to."""

    first_stage: FirstStage | None = None
    roots: list[Root] | None = None
    weak_instrument_set: list[Stretch] | None = None
    scale_coefficients: dict[str, Number] | None = None
    negative_scales: int | None = None
    density_bandwidth: float | None = None
    densities: list[Density] | None = None
    overlap: list[ArmOverlap] | None = None
    censoring: Censoring | None = None
    rows_used: list[RowsUsed] | None = None
    # The estimates before the split-panel jackknife, by term and quantile.
    uncorrected: dict[str, list[Number]] | None = None


class EstimatorSpec(ModelSpec):
    """A job that can choose its estimator. Each method narrows `estimator` to those it takes."""

    estimator: str
    grid: (
        Annotated[list[float], Field(min_length=2, max_length=2000), BeforeValidator(listed)] | None
    ) = Field(None, description="For `instrumental`: the effects to try, in place of a search.")
    density_bandwidth: float | None = Field(
        None, gt=0, description="For `rif`: the normal kernel's bandwidth; by default Silverman's."
    )
    strict_indicator: bool = Field(
        False, description="For `rif`: count rows at the quantile as above it, as Stata does."
    )
    effect_on: Literal["all", "treated"] = Field(
        "all", description="For `reweighted`: whose quantiles the effect is on."
    )
    trim: float = Field(
        0.0,
        ge=0,
        lt=0.5,
        description="For `reweighted`: leave out rows whose propensity is this near 0 or 1.",
    )
    censored_below: float | str | None = Field(
        None, description="For `censored`: the outcome's floor: a number, column or expression."
    )
    censored_above: float | str | None = Field(
        None, description="For `censored`: the top code: a number, column or expression."
    )

    @property
    def corrections(self) -> EstimatorCorrections:
        return EstimatorCorrections.of(self.as_published)

    @property
    def why_no_instruments(self) -> str | None:
        if self.traits.instrumented:
            return None
        return f"the estimator {self.estimator} takes none: leave `estimator` out"

    @property
    def traits(self) -> Traits:
        return ESTIMATORS[self.estimator]

    @property
    def number_columns(self) -> dict[str, str]:
        return self._columns([*self.number_fields, *CENSORING_FIELDS])

    @property
    def ordinary(self) -> bool:
        """Whether the estimates are those of one linear program."""
        return self.estimator == ORDINARY and not self.jackknifed

    @model_validator(mode="before")
    @classmethod
    def _resolve_estimator(cls, fields: Any) -> Any:
        if not isinstance(fields, dict) or fields.get("estimator") is not None:
            return fields
        instrumented = has_instruments(fields.get("formula"))
        implied = "instrumental" if instrumented else cls._implied_estimator(fields)
        return fields if implied is None else {**fields, "estimator": implied}

    @classmethod
    def _implied_estimator(cls, fields: dict[str, Any]) -> str | None:
        return None

    @model_validator(mode="after")
    def _options_suit_the_estimator(self) -> Self:
        for name, kind in KINDS.items():
            for option in kind.options:
                given = vars(self)[option] != EstimatorSpec.model_fields[option].default
                if given and name != self.estimator:
                    raise ValueError(f"`{option}` is an option of the estimator {name}: choose it")
        if self.jitter and self.traits.censored:
            raise ValueError("jitter would move rows off the censoring point; leave it out")
        if self.jackknifed and self.traits.jackknife_periods is None:
            raise ValueError(
                f"`time` asks for the split-panel jackknife, which has no theory for "
                f"{self.estimator}; leave it out, or choose moments or quantile_regression"
            )
        if self.tested_hypothesis == "exogeneity" and not self.traits.instrumented:
            raise ValueError("exogeneity is tested with instruments: write y ~ x | d ~ z")
        return self

    @classmethod
    def citations(cls, fields: Mapping[str, Any]) -> list[str]:
        cited = super().citations(fields)
        if kind := traits_of(fields.get("estimator")).kind:
            cited.append(kind.citation)
        if "weak_instrument_set" in fields:
            cited.append(_WEAK_INSTRUMENTS)
        if cls.model_construct(**fields).jackknifed:
            cited.append(_JACKKNIFE)
        return cited


class MeasuringSpec(EstimatorSpec):
    """A job on all the rows, whose estimator `rif` can regress other measures than quantiles."""

    measures: Measures = Field([])

    @model_validator(mode="after")
    def _measures_need_rif(self) -> Self:
        if self.measures and self.estimator != "rif":
            raise ValueError(
                "`measures` is an option of the estimator rif: choose it. For a gap between any "
                "estimator's quantiles, give a restriction such as [q90]d - [q10]d"
            )
        return self
