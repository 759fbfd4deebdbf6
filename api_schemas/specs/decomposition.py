"""The spec and the details of `decomposition`."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from quantinfer.api_schemas.details import Details, Fields, Number
from quantinfer.api_schemas.estimator_traits import ESTIMATORS, Traits
from quantinfer.api_schemas.measures import Measures
from quantinfer.api_schemas.specs.base import About, Alternative, ModelSpec

EFFECTS = ("total", "composition", "structure")
ESTIMATOR_NAMES = {
    "reweighted": "reweighting",
    "quantile_regression": "quantile regression",
    "rif": "RIF regression",
}
_SOURCES = {
    "reweighted": "DiNardo, J., Fortin, N. M. and Lemieux, T. (1996). Labor market institutions "
    "and the distribution of wages, 1973–1992: a semiparametric approach. Econometrica 64, "
    "1001–1044.",
    "rif": "Firpo, S. P., Fortin, N. M. and Lemieux, T. (2018). Decomposing wage distributions "
    "using recentered influence function regressions. Econometrics 6, 28.",
}


class Levels(Fields):
    """A quantile or a measure of each group's distribution, and of the counterfactual one."""

    quantile: float | None
    measure: str | None
    lower: Number
    counterfactual: Number
    higher: Number


class GroupSize(Fields):
    """A group's rows, and their effective number (Σw)² / Σw², as they are and as reweighted."""

    group: str
    rows: int
    clusters: int | None
    effective_rows: float
    # Null for the group that is not the reference, which is never reweighted.
    reweighted_rows: float | None


class DecompositionDetails(Details):
    """Each effect is that of the `higher` group less the `lower`."""

    target: str
    estimator: str
    group: str
    higher: str
    lower: str
    # The group whose outcomes, given the covariates, make the counterfactual.
    reference: str
    # With `rif`: each has the terms "composition: NAME" and "structure: NAME".
    covariates: list[str] | None = None
    # With `rif`: each factor's reference level, on which the parts of the structure effect depend.
    reference_levels: dict[str, str] | None = None
    # What the Gini coefficient is of, if that is not the outcome as written.
    gini_of: str | None = None
    degrees_of_freedom: float
    groups: list[GroupSize]
    levels: list[Levels]

    def facts(self) -> dict[str, str]:
        levels = (f"{name} = {level}" for name, level in (self.reference_levels or {}).items())
        return {
            "Estimator": ESTIMATOR_NAMES.get(self.estimator, self.estimator),
            "Gap": f"{self.group} {self.higher} less {self.lower}",
            "Reference group": self.reference,
            "Reference levels": ", ".join(levels),
            "Inequality": f"the Gini coefficient of {self.gini_of}" if self.gini_of else "",
        } | super().facts()


class DecompositionSpec(ModelSpec):
    """The gap between two groups' distributions, split into composition and structure."""

    about = About(
        "Decomposition",
        "how much of the gap between two groups' distributions their covariates explain",
        "Chernozhukov, V., Fernández-Val, I. and Melly, B. (2013). Inference on counterfactual "
        "distributions. Econometrica 81, 2205–2268.",
        {"formula": "score ~ small + aide", "group": "girl", "cluster": "school"},
        DecompositionDetails,
    )

    method: Literal["decomposition"]
    group: str = Field(
        description="The column of the two groups. Effects are the higher value's less the lower's."
    )
    estimator: Literal["reweighted", "quantile_regression", "rif"] = Field(
        "reweighted",
        description="How the counterfactual is made. `rif` also gives each covariate's part.",
    )
    reference: str | float | bool = Field(
        "lower",
        description="The group whose outcomes, given the covariates, make the counterfactual: its "
        "value, `lower` or `higher`.",
    )
    measures: Measures = Field([])
    relative: bool = Field(
        False, description="Also give each effect over the reference group's own quantile."
    )
    target: str | None = Field(
        None,
        description="The effect tested first: `total`, `composition` or, by default, `structure`.",
    )
    hypothesis: Literal["no_effect", "constant_effect"] = Field(
        "no_effect",
        description="Tested first: that the effect is zero, or the same at all quantiles.",
    )
    alternative: Alternative = "two_sided"
    statistic: Literal["sup", "cramer_von_mises"] = Field(
        "sup", description="The largest distance over the quantiles, or the mean squared distance."
    )
    draws: int = Field(499, ge=2, description="The number of resamples.")
    regressions: int = Field(
        100, ge=10, le=1000, description="For `quantile_regression`: how many each group is given."
    )
    density_bandwidth: float | None = Field(
        None, gt=0, description="For `rif`: the normal kernel's bandwidth; by default Silverman's."
    )

    label_fields = ("group",)

    @property
    def tested_effect(self) -> str:
        """The effect that the first test is of."""
        return self.target or "structure"

    @property
    def tested_hypothesis(self) -> str:
        return self.hypothesis

    @property
    def n_draws(self) -> int:
        return self.draws

    @property
    def traits(self) -> Traits:
        """Every decomposition is of unconditional quantiles, as `rif` is."""
        return ESTIMATORS["rif"]

    @property
    def why_unshared(self) -> None:
        return None

    @property
    def why_one_way(self) -> str:
        return "decomposition has no theory for that: cluster by the coarser of the two"

    @model_validator(mode="after")
    def _options_are_consistent(self) -> Self:
        if self.tested_effect not in EFFECTS:
            raise ValueError(
                "`target` is total, composition or structure. The column that divides the rows "
                "is `group`"
            )
        for option, owner in (("regressions", "quantile_regression"), ("density_bandwidth", "rif")):
            given = vars(self)[option] != type(self).model_fields[option].default
            if given and self.estimator != owner:
                raise ValueError(f"`{option}` is an option of the estimator {owner}: choose it")
        if self.hypothesis == "constant_effect":
            if len(self.quantiles) < 2:
                raise ValueError("constant_effect needs 2 or more quantiles")
            if self.alternative != "two_sided":
                raise ValueError("constant_effect has no direction; leave alternative out")
        return self

    @classmethod
    def citations(cls, fields: Mapping[str, Any]) -> list[str]:
        source = _SOURCES.get(fields.get("estimator", "reweighted"))
        return ([source] if source else []) + super().citations(fields)
