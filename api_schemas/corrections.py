"""The corrections that each method makes to its paper's algorithm, to keep its tests' size.

A spec resolves `as_published` into these once, as `spec.corrections`: all are on by default, and
all are off with `as_published`. The engine reads a correction by its name.
"""

from dataclasses import dataclass, fields
from functools import cache
from typing import Self


@dataclass(frozen=True)
class Corrections:
    """The base of each method's set."""

    @classmethod
    @cache
    def of(cls, as_published: bool) -> Self:
        """Return every correction on, or every one off."""
        return cls(**{field.name: not as_published for field in fields(cls)})


@dataclass(frozen=True)
class EstimatorCorrections(Corrections):
    """Those of the estimators, under any method."""

    # `censored`: never trim a row whose fitted quantile is far from the censoring point.
    keep_safe_rows: bool
    # `instrumental`: a kernel sized by the residuals near zero, in place of Silverman's.
    local_bandwidth: bool
    # `moments`: divide each row's error by its own fitted scale, and not by the mean scale.
    own_scales: bool
    # Multiply clusters' scores by the CR2 factors of Bell and McCaffrey (2002).
    cr2_scores: bool


@dataclass(frozen=True)
class FitCorrections(EstimatorCorrections):
    # Use rank inversion by default where the density estimate would be poor.
    rank_when_density_is_poor: bool
    # `iid` takes the density of the residuals, and not of the residuals times their weights.
    unweighted_iid_density: bool
    # Degrees of freedom from the effective number of clusters, for a multi-step estimator.
    effective_df: bool


@dataclass(frozen=True)
class WildBootstrapCorrections(Corrections):
    # Perturb by the dual scores, net of fixed effects and with CR2 factors, where that matters.
    dual_gradients: bool
    # Undo the share of a perturbation that the added row absorbs, and cap draws that run away.
    repair_unbounded_draws: bool
    # With ties: floor a zero variance, and widen an interval of zero width to half a step.
    floor_variances: bool
    # Make the draws of a one-sided test symmetric, where few rows bear on it.
    symmetric_draws: bool
    # Widen the draws by what leaving out the heaviest clusters shows, on an uneven design.
    leave_clusters_out: bool


@dataclass(frozen=True)
class SubsamplingCorrections(EstimatorCorrections):
    # Draw half-samples by default where small subsamples would not mimic the whole.
    half_samples: bool
    # With ties: floor a zero variance, so that every quantile is tested.
    floor_variances: bool
    # Take a flat curve's test as valid with small fixed effects. It alters only a warning.
    trust_flat_nulls: bool
    # Make the draws of a one-sided test symmetric, where few rows bear on it.
    symmetric_draws: bool


@dataclass(frozen=True)
class FewClustersCorrections(EstimatorCorrections):
    # Cut the groups that are compared to one size, so that their quantiles' biases cancel.
    balance_sizes: bool
    # With no `target`, test the difference in differences if the formula has one.
    find_policy: bool
    # `placebo`: rescale the estimates of a side whose clusters are the fewer and the noisier.
    rescale_noisy_side: bool
    # `placebo`: give control clusters every term of a policy's schedule, as in an event study.
    share_schedules: bool


@dataclass(frozen=True)
class PermutationCorrections(Corrections):
    # Weight rows so that both arms are the same mixture of strata.
    balance_strata: bool
    # Take the constant effect from the gap between the arms' mass points, if they have any.
    shift_by_mass_points: bool
    # Check Koenker and Xiao's critical value against permutations, and replace it if it fails.
    verify_limit_law: bool


@dataclass(frozen=True)
class DistributionCorrections(Corrections):
    # Scale clusters' scores up by what the fit takes from them.
    cr2_scores: bool
    # Test by changing the signs of the scores under the null, with a floor on their variance.
    impose_null: bool
    # Clopper-Pearson limits for the shares, in place of a multiple of the standard error.
    binomial_bands: bool
