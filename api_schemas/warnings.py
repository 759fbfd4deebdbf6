"""The warnings which say that a p-value may be wrong. A verdict never stands without them."""

from collections.abc import Iterable

from quantinfer.api_schemas.results import Notice

# Each code's cause, in words that follow "this test may be unreliable here:".
DOUBTS = {
    "over_rejects": "on data like these it rejects true hypotheses too often",
    "few_clusters": "the clusters are few",
    "unequal_clusters": "a few clusters dominate",
    "few_treated_clusters": "one arm has few clusters",
    "many_restrictions": "the clusters are few for so many restrictions",
    "clusters_ignored": "it ignores the clusters",
    "small_sample": "few rows lie beyond the outer quantiles",
    "small_clusters": "the clusters are small",
    "tied_outcome": "the outcome is tied",
    "quantile_crossing": "the density is poorly estimated",
    "perturbation_shrunk": "the draws vary too little",
    "singular_resamples": "many resamples were singular",
    "subsample_too_small": "the subsamples are small",
    "few_blocks": "the series holds few blocks",
    "adjustment_unavailable": "one side has a single cluster",
    "unequal_precision": "the few clusters on one side are the noisier",
    "unequal_arms": "quantiles of unequal arms are biased",
    "joint_test_approximate": "its level over several quantiles is not guaranteed",
    "strata_not_controlled": "the strata are not in the model",
    "poor_density": "its standard errors rest on a poor estimate of the density",
    "weak_instruments": "the instruments are weak",
    "no_root": "the instruments leave the effect undetermined",
    "several_roots": "more than one effect fits the instruments",
    "poor_grid": "the grid of effects is too coarse or too short",
    "negative_scales": "some fitted scales are negative",
    "short_panel": "the panel is short",
    "unequal_halves": "one half of the periods says little of the effect",
    "mass_point": "the outcome has a mass point where its density is estimated",
    "poor_overlap": "the arms overlap poorly",
    "near_censoring": "few rows are clear of the censoring",
    "small_fixed_effects": "each fixed effect has few rows",
    "fixed_effects_within_clusters": "each fixed effect has few rows",
}


def doubts(warnings: Iterable[Notice]) -> list[str]:
    codes = (each.code for each in warnings if not each.level_holds)
    return list(dict.fromkeys(DOUBTS[code] for code in codes if code in DOUBTS))
