"""The registry of estimators: what each one is, needs and allows.

Code asks for a trait, as in `spec.traits.marginal`, and never compares an estimator's name. The
traits of a quantile estimator have no defaults, so a new one must state every branch it takes.
"""

from typing import NamedTuple

ORDINARY = "quantile_regression"


class Kind(NamedTuple):
    """How help and reports describe an estimator that is no method's default."""

    title: str
    estimates: str
    citation: str
    options: tuple[str, ...] = ()  # the fields of a spec that only this estimator takes


class Traits(NamedTuple):
    """What the specs, checks and methods need to know of an estimator."""

    # Set for the estimators of several steps, which `fit` treats through their influence functions.
    kind: Kind | None
    # It gives an estimate at each quantile, and not one number.
    by_quantile: bool
    # Its last step is a quantile regression, so it fits conditional quantiles to rows.
    minimises_check_loss: bool
    # It is about unconditional quantiles, and so predicts none for a row.
    marginal: bool
    # What it reads beside the regressors: instruments, censoring points, or a propensity score.
    instrumented: bool
    censored: bool
    reweights_arms: bool
    # It fits a location and a scale by least squares, with fixed effects in each.
    fits_scale: bool
    # Each fixed effect is a quantile of its own rows, so small ones bias the slopes.
    incidental_parameter_bias: bool
    # The fewest periods that the split-panel jackknife needs, or None if it has no theory.
    jackknife_periods: int | None
    # Its scores divide by a density. The estimate fails with ties or gaps in the outcome, or with
    # few rows for each parameter, unless the estimator looks after that itself.
    density_fails_with_ties: bool
    density_needs_many_rows: bool
    # Tied outcomes near a quantile leave tied residuals, so ties elsewhere can be ignored.
    ties_show_in_residuals: bool
    # Cutting a cluster's arms to one size removes the small-sample bias of its estimate. Choosing
    # rows by an endogenous term would add one, and the indicator that `rif` regresses has none.
    balanceable: bool
    # Its true coefficients stay known if the tested terms change the outcome's spread.
    allows_unequal_spread: bool
    # It regresses the indicator of lying below a quantile, so a dummy's slope compares two shares.
    compares_shares: bool
    # For single clusters only: a mean regression, a probit or logit, or the user's own estimates.
    of_means: bool = False
    binary: bool = False
    supplied: bool = False

    @property
    def multi_step(self) -> bool:
        """Whether it takes several steps, and so carries a `Setting` beside its design."""
        return self.kind is not None


_ORDINARY = Traits(
    kind=None,
    by_quantile=True,
    minimises_check_loss=True,
    marginal=False,
    instrumented=False,
    censored=False,
    reweights_arms=False,
    fits_scale=False,
    incidental_parameter_bias=True,
    jackknife_periods=4,
    density_fails_with_ties=True,
    density_needs_many_rows=True,
    ties_show_in_residuals=True,
    balanceable=True,
    allows_unequal_spread=True,
    compares_shares=False,
)
# What only `crk` and `placebo` take. Most traits concern pooled fits, which these never make.
_BY_CLUSTER = _ORDINARY._replace(
    by_quantile=False,
    minimises_check_loss=False,
    jackknife_periods=None,
    allows_unequal_spread=False,
    compares_shares=False,
)

ESTIMATORS = {
    ORDINARY: _ORDINARY,
    "instrumental": Traits(
        kind=Kind(
            "Instrumental quantile regression",
            "the effect of a chosen treatment on conditional quantiles",
            "Chernozhukov, V. and Hansen, C. (2006). Instrumental quantile regression inference "
            "for structural and treatment effect models. Journal of Econometrics 132, 491–525.",
            ("grid",),
        ),
        by_quantile=True,
        minimises_check_loss=True,
        marginal=False,
        instrumented=True,
        censored=False,
        reweights_arms=False,
        fits_scale=False,
        incidental_parameter_bias=True,
        jackknife_periods=None,
        density_fails_with_ties=True,
        density_needs_many_rows=True,
        ties_show_in_residuals=True,
        balanceable=False,
        allows_unequal_spread=False,
        compares_shares=False,
    ),
    "moments": Traits(
        kind=Kind(
            "Quantiles via moments",
            "effects on conditional quantiles, through a panel's location and scale",
            "Machado, J. A. F. and Santos Silva, J. M. C. (2019). Quantiles via moments. Journal "
            "of Econometrics 213, 145–173.",
        ),
        by_quantile=True,
        minimises_check_loss=False,
        marginal=False,
        instrumented=False,
        censored=False,
        reweights_arms=False,
        fits_scale=True,
        incidental_parameter_bias=False,
        jackknife_periods=6,
        density_fails_with_ties=True,
        density_needs_many_rows=False,
        ties_show_in_residuals=False,
        balanceable=True,
        allows_unequal_spread=True,
        compares_shares=False,
    ),
    "rif": Traits(
        kind=Kind(
            "Unconditional quantile regression",
            "effects on the outcome's unconditional quantiles",
            "Firpo, S., Fortin, N. M. and Lemieux, T. (2009). Unconditional quantile regressions. "
            "Econometrica 77, 953–973.",
            ("density_bandwidth", "strict_indicator"),
        ),
        by_quantile=True,
        minimises_check_loss=False,
        marginal=True,
        instrumented=False,
        censored=False,
        reweights_arms=False,
        fits_scale=False,
        incidental_parameter_bias=False,
        jackknife_periods=None,
        density_fails_with_ties=False,
        density_needs_many_rows=False,
        ties_show_in_residuals=False,
        balanceable=False,
        allows_unequal_spread=False,
        compares_shares=True,
    ),
    "reweighted": Traits(
        kind=Kind(
            "Reweighted quantile treatment effects",
            "the unconditional quantile treatment effect",
            "Firpo, S. (2007). Efficient semiparametric estimation of quantile treatment effects. "
            "Econometrica 75, 259–276.",
            ("effect_on", "trim"),
        ),
        by_quantile=True,
        minimises_check_loss=False,
        marginal=True,
        instrumented=False,
        censored=False,
        reweights_arms=True,
        fits_scale=False,
        incidental_parameter_bias=True,
        jackknife_periods=None,
        density_fails_with_ties=True,
        density_needs_many_rows=True,
        ties_show_in_residuals=True,
        balanceable=True,
        allows_unequal_spread=False,
        compares_shares=False,
    ),
    "censored": Traits(
        kind=Kind(
            "Censored quantile regression",
            "effects on conditional quantiles of the outcome before censoring",
            "Chernozhukov, V. and Hong, H. (2002). Three-step censored quantile regression and "
            "extramarital affairs. Journal of the American Statistical Association 97, 872–882.",
            ("censored_below", "censored_above"),
        ),
        by_quantile=True,
        minimises_check_loss=True,
        marginal=False,
        instrumented=False,
        censored=True,
        reweights_arms=False,
        fits_scale=False,
        incidental_parameter_bias=True,
        jackknife_periods=None,
        density_fails_with_ties=False,
        density_needs_many_rows=True,
        ties_show_in_residuals=False,
        balanceable=True,
        allows_unequal_spread=True,
        compares_shares=False,
    ),
    "least_squares": _BY_CLUSTER._replace(of_means=True),
    "difference_in_differences": _BY_CLUSTER._replace(of_means=True),
    # What `difference_in_differences` means in `crk`: Callaway and Li (2019).
    "panel_differences": _BY_CLUSTER._replace(by_quantile=True),
    "probit": _BY_CLUSTER._replace(binary=True),
    "logit": _BY_CLUSTER._replace(binary=True),
    "supplied": _BY_CLUSTER._replace(supplied=True),
}
KINDS = {name: traits.kind for name, traits in ESTIMATORS.items() if traits.kind}


def traits_of(name: object) -> Traits:
    """Return the traits of the estimator that a recorded spec names, or the ordinary one's."""
    return ESTIMATORS.get(str(name), _ORDINARY)
