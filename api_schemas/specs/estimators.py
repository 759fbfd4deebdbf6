"""The estimators of a quantile process: their options, their sources and what they report."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from quantinfer.api_schemas.details import Details, Fields, Number
from quantinfer.api_schemas.specs.base import ModelSpec, listed

# Each can be refitted on any rows with any weights.
ProcessEstimator = Literal[
    "quantile_regression", "instrumental", "moments", "rif", "reweighted", "censored"
]
ORDINARY = "quantile_regression"
# Those that the split-panel jackknife corrects.
JACKKNIFED = ("moments", ORDINARY)
_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|“[^”]*”|‘[^’]*’""")


class Kind(NamedTuple):
    """An estimator other than ordinary quantile regression."""

    title: str
    estimates: str
    citation: str
    options: tuple[str, ...] = ()
    # Whether it is about the population's own quantiles, and so fits none to a row.
    marginal: bool = False


KINDS = {
    "instrumental": Kind(
        "Instrumental quantile regression",
        "the effect of a chosen treatment on conditional quantiles",
        "Chernozhukov, V. and Hansen, C. (2006). Instrumental quantile regression inference for "
        "structural and treatment effect models. Journal of Econometrics 132, 491–525.",
        ("grid",),
    ),
    "moments": Kind(
        "Quantiles via moments",
        "effects on conditional quantiles, through a panel's location and scale",
        "Machado, J. A. F. and Santos Silva, J. M. C. (2019). Quantiles via moments. Journal of "
        "Econometrics 213, 145–173.",
    ),
    "rif": Kind(
        "Unconditional quantile regression",
        "effects on the outcome's own, unconditional quantiles",
        "Firpo, S., Fortin, N. M. and Lemieux, T. (2009). Unconditional quantile regressions. "
        "Econometrica 77, 953–973.",
        ("density_bandwidth", "strict_indicator"),
        marginal=True,
    ),
    "reweighted": Kind(
        "Reweighted quantile treatment effects",
        "the outcome's own quantiles with a treatment, less those without",
        "Firpo, S. (2007). Efficient semiparametric estimation of quantile treatment effects. "
        "Econometrica 75, 259–276.",
        ("effect_on", "trim"),
        marginal=True,
    ),
    "censored": Kind(
        "Censored quantile regression",
        "effects on conditional quantiles of the outcome before censoring",
        "Chernozhukov, V. and Hong, H. (2002). Three-step censored quantile regression and "
        "extramarital affairs. Journal of the American Statistical Association 97, 872–882.",
        ("censored_below", "censored_above"),
    ),
}
_JACKKNIFE = (
    "Dhaene, G. and Jochmans, K. (2015). Split-panel jackknife estimation of fixed-effect models. "
    "Review of Economic Studies 82, 991–1030."
)
_WEAK_INSTRUMENTS = (
    "Chernozhukov, V. and Hansen, C. (2008). Instrumental variable quantile regression: a robust "
    "inference approach. Journal of Econometrics 142, 379–398."
)


def has_instruments(formula: object) -> bool:
    return _QUOTED.sub("", str(formula)).count("~") > 1


class FirstStage(Fields):
    """The least squares regression of the endogenous term on the controls and the instruments."""

    term: str
    instruments: list[str]
    f_statistic: Number
    partial_r_squared: Number


class Root(Fields):
    quantile: float
    estimate: float


class Stretch(Fields):
    """A part of a confidence set. A null end is no end."""

    quantile: float
    lower: Number
    upper: Number


class Density(Fields):
    """The outcome's own quantile, and the estimate of its density there."""

    quantile: float
    value: float
    density: float


class ArmOverlap(Fields):
    """The propensity scores of an arm's rows, and how many equal rows its weights are worth."""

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
        None, description="For `censored`: the outcome's floor, or the column of each row's."
    )
    censored_above: float | str | None = Field(
        None, description="For `censored`: the outcome's top code, or the column of each row's."
    )

    @property
    def why_no_instruments(self) -> str | None:
        if self.estimator == "instrumental":
            return None
        return f"the estimator {self.estimator} takes none: leave `estimator` out"

    @property
    def jackknifed(self) -> bool:
        """Whether the split-panel jackknife corrects the estimates."""
        return False

    @property
    def ordinary(self) -> bool:
        """Whether the estimates are those of one linear program."""
        return self.estimator == "quantile_regression" and not self.jackknifed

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
            for option in kind.options * (name != self.estimator):
                if getattr(self, option) != EstimatorSpec.model_fields[option].default:
                    raise ValueError(f"`{option}` is an option of the estimator {name}: choose it")
        if self.jitter and self.estimator == "censored":
            raise ValueError("jitter would move rows off the censoring point; leave it out")
        if self.jackknifed and self.estimator not in JACKKNIFED:
            raise ValueError(
                f"`time` asks for the split-panel jackknife, which has no theory for "
                f"{self.estimator}; leave it out, or choose moments or quantile_regression"
            )
        if getattr(self, "hypothesis", None) == "exogeneity" and self.estimator != "instrumental":
            raise ValueError("exogeneity is tested with instruments: write y ~ x | d ~ z")
        marginal = self.estimator in KINDS and KINDS[self.estimator].marginal
        if marginal and getattr(self, "predict_at", None) is not None:
            raise ValueError(
                f"{self.estimator} is about the population's own quantiles, and predicts none for "
                "a row; leave predict_at out, or choose quantile_regression"
            )
        return self

    @classmethod
    def citations(cls, fields: Mapping[str, Any]) -> list[str]:
        kind = KINDS.get(fields.get("estimator", ""))
        own = [kind.citation] if kind else []
        own += [_WEAK_INSTRUMENTS] * ("weak_instrument_set" in fields)
        own += [_JACKKNIFE] * cls.model_construct(**fields).jackknifed
        return super().citations(fields) + own
