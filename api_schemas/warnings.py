"""Every warning code: its cause, and whether it puts a p-value in doubt.

A verdict's doubts and docs/reference/warnings.md are made from this table. After a change to it,
run `python docs/make_warnings.py`. A test holds it to the codes that the source gives.
"""

from collections.abc import Iterable
from typing import NamedTuple

from quantinfer.api_schemas.results import Notice


class Cause(NamedTuple):
    """What a code means. `doubt` is set if the p-value may then be wrong."""

    meaning: str
    # In words that follow "this test may be unreliable here:".
    doubt: str | None = None


BY_SUBJECT: dict[str, dict[str, Cause]] = {
    "Clusters": {
        "few_clusters": Cause(
            "There are fewer than 20 clusters, so a method that pools them rejects too often. Use "
            "`crk` or `placebo`. Here and for the next two codes, rank inversion holds its level "
            "down to 8 clusters, or 4 effective ones",
            doubt="the clusters are few",
        ),
        "few_treated_clusters": Cause(
            "One value of a two-valued tested term occurs in fewer than 8 clusters",
            doubt="one arm has few clusters",
        ),
        "unequal_clusters": Cause(
            "The effective number of clusters is under 12 for a tested term. It is (Σv)² / Σv², "
            "where v is a cluster's part of the term's variance if rows correlate by 0.2. "
            "`distribution` allows for that, at a cost in power",
            doubt="a few clusters dominate",
        ),
        "many_restrictions": Cause(
            "The effective clusters are too few for the number of restrictions: by Hotelling's "
            "law, a 5% test would reject over 7.5%",
            doubt="the clusters are few for so many restrictions",
        ),
        "clusters_ignored": Cause(
            "`cluster` is given, but the standard errors treat rows as independent",
            doubt="it ignores the clusters",
        ),
        "influential_data": Cause(
            "A few clusters or rows weigh far more than the rest, and have unusual errors too: "
            "clusters' sizes are related to their outcomes, or a row with much leverage is an "
            "outlier. `wild_bootstrap` allows for that, and gives this code if it widens a "
            "standard error by a quarter or more",
            doubt="a small part of the data decides the estimate",
        ),
        "staggered_adoption": Cause(
            "Units adopt a tested policy at different dates, so one fit on all the rows uses early "
            "adopters as controls. Use `event_study`, or `placebo` for very few adopters",
            doubt="early adopters serve as controls",
        ),
        "nested_clusters": Cause(
            "Of two dimensions of clusters, one lies within the other. The coarser alone is used"
        ),
    },
    "Few rows, ties and densities": {
        "small_sample": Cause(
            "The sample, or one arm of a two-valued tested term, has fewer than three rows beyond "
            "the outermost quantile, allowing for weights; with `rif`, fewer than eight",
            doubt="few rows lie beyond the outer quantiles",
        ),
        "small_fixed_effects": Cause(
            "A fixed effect has fewer than five rows beyond the outermost quantile, which biases "
            "the estimates there toward the median's. Where the level holds, it is given only if "
            "there is under one such row, or the tested term changes the spread. That is a doubt "
            "when a single quantile is tested, and even at the median if the outcome is skewed",
            doubt="each fixed effect has few rows",
        ),
        "fixed_effects_within_clusters": Cause(
            "As `small_fixed_effects`, when each fixed effect lies within one cluster",
            doubt="each fixed effect has few rows",
        ),
        "coarse_outcome": Cause(
            "With `jitter`, half the rows or more had one value, and the controls are related to "
            "a tested term and not saturated",
            doubt="the outcome is too coarse for a linear model of its quantiles",
        ),
        "tied_outcome": Cause(
            "The outcome has a mass point at a quantile. Rank intervals, the wild bootstrap and "
            "half-samples allow for that, unless a value holds 3 √n rows and the controls are "
            "related to a tested term and not saturated. In `crk` and `placebo` the "
            "clusters' estimates do not "
            "vary and the interval is a point; the level holds, and `jitter` restores power. "
            "`permutation` leaves out a quantile whose value a quarter of each arm shares, and "
            "fails if fewer than two remain; with a rounded outcome its level is approximate until "
            "`jitter` is set",
            doubt="the outcome is tied",
        ),
        "controls_not_inverted": Cause(
            "A default `fit` of a large model has rank intervals for the tested terms, and a "
            "sandwich's for the rest"
        ),
        "poor_density": Cause(
            "The standard errors, or the sampling `scores`, rest on a poor estimate of the "
            "density: the outcome is tied or has a gap near a quantile, or few rows lie beyond "
            "one. Use rank intervals or refits. For `rif`, a narrower or a wider kernel shows a "
            "bias of over 10%: take the logarithm of a skewed outcome, or lower "
            "`density_bandwidth`",
            doubt="its standard errors rest on a poor estimate of the density",
        ),
        "weights_look_like_counts": Cause(
            "The weights may count identical rows. If so, set `weight_type` to `frequency`"
        ),
        "level_unreachable": Cause(
            "The smallest p-value that the draws, clusters or permutations allow is above `alpha`. "
            "There are no bands, and `crk` and `placebo` give no intervals"
        ),
        "unverified_fits": Cause(
            "A fit failed its optimality check. Such draws are left out, and in `fit` what depends "
            "on it is null"
        ),
        "zero_variance": Cause(
            "An estimate does not vary between draws, or in `subsampling` moves in at most 5% of "
            "them. Its standard error, interval and band are null. It is still tested: an effect "
            "on which every draw agrees has the smallest p-value. In `placebo`, a comparison with "
            "no standard error was left out"
        ),
        "quantiles_not_tested": Cause(
            "The restrictions have a singular variance at some quantiles, or as published none. If "
            "that is so at all of them, `wild_bootstrap` fails with `zero_variance`"
        ),
    },
    "fit": {
        "unbounded_interval": Cause(
            "An end of a rank interval is null, since too few rows lie beyond the quantile"
        ),
        "quantile_crossing": Cause(
            "With `nid`, the fits at τ ± h cross or coincide in over 5% of the rows",
            doubt="the density is poorly estimated",
        ),
        "no_standard_error": Cause(
            "The density cannot be estimated. The standard error is null, never zero"
        ),
    },
    "wild_bootstrap": {
        "unbounded_draws": Cause(
            "So many draws run away that an interval is unbounded; as published, a term ran away "
            "in some draws"
        ),
        "perturbation_shrunk": Cause(
            "As published, the draws keep less than 95% of their perturbation on average",
            doubt="the draws vary too little",
        ),
    },
    "subsampling": {
        "approximate_draws": Cause(
            "The sampling `scores` refits nothing, and rests on an estimate of the density"
        ),
        "singular_resamples": Cause(
            "Some resamples did not identify what is tested, and were drawn again or left out. The "
            "level holds if they are at most a quarter. In `permutation` the treatment was "
            "collinear with the covariates, and the level holds",
            doubt="many resamples were singular",
        ),
        "terms_dropped_in_resamples": Cause(
            "Some resamples did not identify a term that is not tested"
        ),
        "quantiles_without_variance": Cause(
            "The restrictions have a singular variance at some quantiles, or as published hardly "
            "move. If that is so at all of them, the job fails with `zero_variance`"
        ),
        "subsample_too_small": Cause(
            "A subsample has fewer than five units for each fixed effect, or no row beyond the "
            "outer quantiles",
            doubt="the subsamples are small",
        ),
        "subsample_too_large": Cause(
            "Subsamples that are not recentred hold over half of the data, or over a third without "
            "replacement. The test has almost no power"
        ),
        "few_blocks": Cause(
            "The series is shorter than five blocks, so tests reject too often",
            doubt="the series holds few blocks",
        ),
        "singleton_strata": Cause(
            "Some strata have one unit. They are taken to vary as much as the others"
        ),
    },
    "crk and placebo": {
        "small_clusters": Cause(
            "Beyond the outermost quantile, a cluster has fewer rows than terms, or an arm of a "
            "0/1 target has less than one row. In `crk` the level holds if the arms are equal or "
            "under a third of the clusters are so small. Also given for a skewed panel with few "
            "units, and for a test of the outcome's unconditional quantiles",
            doubt="the clusters are small",
        ),
        "unequal_arms": Cause(
            "The groups that are compared differ in size, and their quantiles' bias was not "
            "removed: `as_published` is set, or the smaller arm has fewer rows than the model has "
            "terms. Or what is left is skewed: a one-sided `crk` of a skewed outcome has about two "
            "rows or fewer of a much smaller arm beyond a quantile, or one side's clusters in "
            "`placebo` are under half the size, with 4 rows or fewer beyond one",
            doubt="quantiles of unequal arms are biased",
        ),
        "uneven_post": Cause(
            "`post` marks a much larger share of some clusters' rows than of others'. If adoption "
            "is staggered, give `time`",
            doubt="`post` may begin at different dates",
        ),
        "interaction_tested": Cause(
            "The target is a policy, as in a difference in differences, and not the formula's "
            "first term"
        ),
        "exposed_controls": Cause(
            "In an event study, clusters that adopt the policy but are never seen at the tested "
            "event time are left out of `placebo`"
        ),
        "weights_ignored": Cause("The weights are constant within clusters, which all count alike"),
        "controls_dropped": Cause(
            "Controls were dropped in the clusters where they are constant or collinear"
        ),
        "clusters_dropped": Cause(
            "With `drop_unidentified`, clusters that give no estimate were left out"
        ),
        "quantiles_unused": Cause(
            "Supplied estimates at quantiles that are not in `quantiles` were left out"
        ),
        "unbalanced_panel": Cause("Units that miss one of the three periods were left out"),
        "no_constant_effect": Cause(
            "The test rejects every effect that is the same at all quantiles, so that interval is "
            "empty"
        ),
        "adjustment_unavailable": Cause(
            "One side has a single cluster, so the placebo test is not adjusted for unequal "
            "variances",
            doubt="one side has a single cluster",
        ),
        "unequal_precision": Cause(
            "The side with fewer clusters has the noisier estimates. The level holds, unless "
            "`as_published` is set",
            doubt="the few clusters on one side are the noisier",
        ),
        "joint_test_approximate": Cause(
            "The placebo test at several quantiles together has no guaranteed level: the sides are "
            "unequal, or `adjust` is set",
            doubt="its level over several quantiles is not guaranteed",
        ),
        "controls_far_from_zero": Cause(
            "`center_controls` is false, and zero lies outside a control's range"
        ),
        "comparison_level_unreachable": Cause(
            "The Canay-Romano-Shaikh comparison has too few pairs to reject at `alpha`"
        ),
    },
    "permutation and distribution": {
        "linear_shares_assumed": Cause(
            "The controls of `distribution` are related to the target and not saturated, as in a "
            "difference in differences. Use `wild_bootstrap` with `jitter`",
            doubt="it needs distribution functions that are linear in the controls",
        ),
        "strata_not_controlled": Cause(
            "The share treated differs between strata, and the formula does not control for them. "
            "The estimates are confounded. The test allows for that, unless `as_published` is set",
            doubt="the strata are not in the model",
        ),
        "limit_law_replaced": Cause(
            "The limit law of `koenker_xiao` rejects too many permutations, so the p-value comes "
            "from those"
        ),
        "little_power": Cause(
            "Fixed effects have fewer than five rows each. Give pairs or small blocks as `strata` "
            "alone"
        ),
        "subgroups_skipped": Cause(
            "Some subgroups lack two rows in an arm, are too tied, or do not identify the effect"
        ),
        "binary_outcome": Cause(
            "The outcome has two values. The message gives each arm's share, and their difference "
            "with its interval"
        ),
    },
    "event_study": {
        "empty_cells": Cause(
            "A cohort has no rows in some period, or in the one before it adopts. Those "
            "comparisons are left out",
            doubt="some cohorts have no rows in some periods",
        ),
        "periods_without_controls": Cause(
            "No unit is without the policy in some periods, as when all adopt it in the end. "
            "Those comparisons are left out. Leave out the periods with `where`",
            doubt="some periods have no controls",
        ),
        "outside_control_range": Cause(
            "So many treated outcomes lie beyond the controls' range that changes-in-changes does "
            "not identify a quantile that is asked for, overall or at an event time",
            doubt="the treated lie outside the controls' range",
        ),
        "effects_bounded": Cause(
            "The outcome is tied, so changes-in-changes gives bounds. The intervals, bands and "
            "tests cover all that lies between them"
        ),
        "effects_without_intervals": Cause(
            "The effect at some event times, or on some cohorts, rests on a lone cluster"
        ),
        "always_treated_dropped": Cause(
            "A unit has the policy in all its periods, and is left out"
        ),
        "adoption_date_assumed": Cause(
            "A unit has no rows in the period before its first with the policy. It is put in the "
            "latest cohort that it can belong to"
        ),
    },
    "Instruments": {
        "weak_instruments": Cause(
            "The first-stage F statistic is under 30; or under 10 among the rows near a quantile's "
            "fit; or, in `crk` and `placebo`, under 20 in a typical cluster. Read "
            "`weak_instrument_set` and its test, or pool the clusters if they are many",
            doubt="the instruments are weak",
        ),
        "no_root": Cause(
            "No effect makes the instruments' coefficient zero. `fit` leaves the estimates out, "
            "and the other methods refuse. Read `weak_instrument_set`, or use quantiles nearer the "
            "median. With a grid the nearest point is shown: widen it",
            doubt="the instruments leave the effect undetermined",
        ),
        "several_roots": Cause(
            "Roots lie more than about two standard errors apart. Read `roots` and "
            "`weak_instrument_set`",
            doubt="more than one effect fits the instruments",
        ),
        "poor_grid": Cause(
            "The grid's steps exceed a standard error, or it ends within three of them and would "
            "hold the draws back. Leave `grid` out",
            doubt="the grid of effects is too coarse or too short",
        ),
        "instruments_as_fixed_effects": Cause(
            "Regressors recur after `|`, as in AER's `y ~ d + x | z + x`, where they were taken as "
            "fixed effects. Write `y ~ x | d ~ z` for instruments, or else remove the repeats",
            doubt="what look like instruments were taken as fixed effects",
        ),
        "instruments_removed": Cause(
            "An instrument is collinear with the controls or the other instruments, and was left "
            "out"
        ),
    },
    "Panels": {
        "short_panel": Cause(
            "The fixed effects have so few rows that a term's bias may pass 0.45 standard errors. "
            "Give `time` for the split-panel jackknife. The level holds unless `null` varies with "
            "the quantile",
            doubt="the panel is short",
        ),
        "unequal_halves": Cause(
            "A term varies in few clusters in one half of the periods, so the jackknife's "
            "effective number of clusters is under 12",
            doubt="one half of the periods says little of the effect",
        ),
        "negative_scales": Cause(
            "The scale that `moments` fits is negative in over 2% of the rows, whose quantiles "
            "then fall as τ rises. Transform the outcome or the "
            "regressors, or use `quantile_regression`",
            doubt="some fitted scales are negative",
        ),
    },
    "rif, reweighted and censored": {
        "mass_point": Cause(
            "One value, shared by five rows or more, makes over a fifth of the density that `rif` "
            "divides by. Use other quantiles, or `jitter` for a rounded outcome",
            doubt="the outcome has a mass point where its density is estimated",
        ),
        "extreme_quantile": Cause(
            "Every row is on one side of the quantile, as at a top code. `fit` leaves the "
            "estimates of `rif` out, and the other methods refuse. Use quantiles nearer the "
            "median, or `strict_indicator`"
        ),
        "poor_overlap": Cause(
            "Reweighting leaves an arm under 40% of its effective rows. Set `trim`, set "
            "`effect_on` to `treated`, or remove controls. Also given for a column that is the "
            "treatment times another control",
            doubt="the arms overlap poorly",
        ),
        "rows_trimmed": Cause("`trim` left rows out. The effect is that on the rows that remain"),
        "hidden_by_censoring": Cause(
            "No row that bears on a term has its quantile clear of the censoring, so its estimate "
            "is left out. If it is the target, methods other than `fit` refuse. Use quantiles "
            "further from the point"
        ),
        "near_censoring": Cause(
            "The last fit of `censored` has under 40% of the rows. Use quantiles further from the "
            "point. `crk` and `placebo` do not check for this",
            doubt="few rows are clear of the censoring",
        ),
        "depends_on_censoring": Cause(
            "A slope changes by more than chance when the rows nearest the censoring point are "
            "left out too. Add interactions or powers, or use quantiles further from the point. "
            "`crk` and `placebo` do not check for this"
        ),
        "censoring_point_assumed": Cause(
            "The censoring point was taken from a heap at an end of the outcome's range: give it. "
            "Or rows that are piled up within rounding of the given point were taken as censored"
        ),
    },
    "Decompositions, measures and contrasts": {
        "specification_error": Cause(
            "`reweighted` or `rif` leaves the spread of the groups' covariates unbalanced beyond "
            "chance. On outcomes that one linear model gives to both, it errs by over half a "
            "standard error. Add squares and products to the logit, or use `quantile_regression`",
            doubt="the estimator may take composition for structure",
        ),
        "parts_not_identified": Cause(
            "Terms are collinear within the group that is not the reference, so their parts of the "
            "structure effect are null. The effects themselves are not affected"
        ),
        "heavy_tails": Cause(
            "Under six effective rows make the variance of a mean, a variance or a Gini "
            "coefficient. Use a gap between quantiles",
            doubt="a few extreme outcomes decide a measure",
        ),
        "weights_by_quantile": Cause(
            "A restriction's weights change sign between quantiles, but each quantile is tested "
            "apart. For a difference, write `[q90]d - [q10]d` or set `across_quantiles`",
            doubt="weights by quantile test no difference between quantiles",
        ),
        "no_relative_effect": Cause(
            "The control or reference group's quantile is not four standard errors above zero, so "
            "the effect relative to it is null"
        ),
    },
    "Several outcomes and subgroups": {
        "members_skipped": Cause(
            "Some members cannot be estimated. Each has its `error` in `family.members`, and the "
            "others are adjusted without them"
        ),
        "many_members": Cause(
            "The effective clusters are too few for the small p-values that Holm, Bonferroni or "
            "Benjamini-Hochberg needs of `wild_bootstrap` or `subsampling`: by Student's law, a 5% "
            "test would reject over 7.5%. Use `romano_wolf`",
            doubt="the clusters are few for so many tests",
        ),
        "other_reference": Cause(
            "A member lacks a factor's reference level or an arm, so its terms compare other "
            "rows than the same terms of the other members"
        ),
        "differences_not_tested": Cause(
            "Some subgroups, or all, are left out of the test of whether subgroups differ"
        ),
    },
    "Predictions": {
        "predictions_rearranged": Cause(
            "The fitted quantiles cross at some points. There the estimates are sorted to rise "
            "with the quantile, and so is each end of the intervals and bands (Chernozhukov, "
            "Fernández-Val and Galichon 2009, 2010). A standard error moves with its estimate"
        ),
        "predictions_extrapolate": Cause("A value of `predict_at` lies beyond the column's range"),
        "predictions_on_few_rows": Cause(
            "A point rests on under 12 effective clusters, or under 5 effective rows beyond the "
            "outermost quantile"
        ),
        "predictions_without_intervals": Cause(
            "The model has fixed effects, a point rests on under 3 effective clusters, or the data "
            "do not bound it"
        ),
        "predictions_omit_terms": Cause("A collinear term was removed, and counts as zero"),
    },
    "Simulations and check": {
        "over_rejects": Cause(
            "On drawn outcomes the first test, or that of any quantile, rejected at least 1.5 "
            "times `alpha`, and a sound test would do so with a probability under 0.001, allowing "
            "for the number of tests. For one test and 400 replications at 5%, that is from 9%",
            doubt="on data like these it rejects true hypotheses too often",
        ),
        "level_not_checked": Cause(
            "The test gave no p-value on your data, or on any drawn outcome"
        ),
        "power_not_reached": Cause(
            "A power curve does not cross `power` on the grid, so it has no minimum detectable "
            "effect"
        ),
        "replications_missing": Cause(
            "The parts that were merged leave a gap in the replications, as when one task of an "
            "array failed"
        ),
        "unseeded_process": Cause(
            "A Python process gave different samples from the same `rng`, or the same from two"
        ),
        "unused_truth": Cause("No method estimates a term that `truth` names"),
        "treatment_not_tested": Cause(
            "A method tests the first term of its formula, which is not the treatment that "
            "`placebo_assignment` draws. Name that in `target`"
        ),
        "effect_before_transform": Cause(
            "`placebo_assignment` adds its effect to the outcome's column, before a function such "
            "as `log` in the formula. So effects are in the column's units"
        ),
        "assignment_redrawn": Cause(
            "The clusters differ much in size, and each replication draws anew which are "
            "treated. To keep your own assignment, run the method with `check`"
        ),
    },
    "Rows and terms that are left out": {
        "filter_rows_dropped": Cause(
            "`where` cannot be decided for some rows, because a value is missing"
        ),
        "missing_rows_dropped": Cause(
            "A value that the job uses is missing, the cluster id included"
        ),
        "non_finite_rows_dropped": Cause(
            "A value is infinite or undefined, such as `log(0)`. If zeros matter, use `asinh(y)` "
            "or `log1p(y)`"
        ),
        "zero_weight_rows_dropped": Cause("The weight is zero"),
        "singleton_rows_dropped": Cause(
            "A singleton is alone in a level of a fixed effect, and so says nothing about the "
            "slopes. Singletons are dropped until none is left"
        ),
        "collinear_terms_removed": Cause(
            "A term is a combination of the fixed effects and earlier terms"
        ),
    },
    "How a column was used": {
        "codes_used_as_numbers": Cause(
            "A regressor with value labels or leading zeros entered as one number. For dummies, "
            "write `C(x)`"
        ),
        "treated_label_assumed": Cause(
            "The later of two labels was taken as treated. To choose, give `treatment` as a "
            "condition, or for `reweighted` write the term as one"
        ),
        "one_column_tested": Cause(
            "The first term is a spline or a polynomial, and this test takes only its first column",
            doubt="it takes only one column of a spline or polynomial",
        ),
        "one_level_tested": Cause(
            "The default target is one level of a factor with three or more. Name another in "
            "`target`"
        ),
        "similar_labels": Cause(
            "Labels such as `Ohio` and `ohio`, or `3.1` and `3.10`, were kept apart"
        ),
        "label_may_mean_missing": Cause(
            "A label such as `NA` or `?` was taken as a value. If it marks a missing one, set the "
            "reading option `missing`"
        ),
    },
    "How a column was read": {
        "ambiguous_number": Cause(
            "A mark may separate thousands or decimals. Until `decimal` is set, the column serves "
            "as ids or inside `C()`, but not as a number"
        ),
        "ambiguous_date": Cause(
            "The day or the month may come first. Until `date_order` is set, the column serves "
            "only as ids or inside `C()`"
        ),
        "not_a_date": Cause(
            "A column of dates holds something else too, and serves only as ids or inside `C()`"
        ),
        "text_among_numbers": Cause(
            "A column of numbers holds words too, and serves only as ids or inside `C()`"
        ),
        "decimal_assumed": Cause(
            "The decimal mark was taken from another column, or its commas could separate lists of "
            "codes"
        ),
        "century_assumed": Cause(
            "Years of two digits were taken as 1930 to 2029. Set `earliest_year` if that is wrong"
        ),
        "utc_assumed": Cause(
            "Times with no zone, an unknown one or several offsets are shown and compared in UTC"
        ),
        "percentages_read_as_shares": Cause("5% was read as 0.05"),
        "durations_read_as_seconds": Cause("Durations were read as seconds"),
        "times_rounded": Cause("Times were cut to whole microseconds"),
        "unsupported_column": Cause("A column of lists or other objects was read as empty"),
    },
    "How a file was read": {
        "encoding_assumed": Cause(
            "Text that is not UTF-8 was read as Windows-1252. Set `encoding` if that is wrong"
        ),
        "sheet_assumed": Cause(
            "One of a workbook's sheets was chosen. Set `sheet` to read another"
        ),
        "file_assumed": Cause(
            "One of a zip archive's files was chosen. Set `sheet` to read another"
        ),
        "layout_assumed": Cause("The JSON may be keyed by row or by column, and one was chosen"),
        "row_names_assumed": Cause(
            "The rows have one value more than the header, and the first was taken as R's row name"
        ),
        "no_header": Cause(
            "The first row holds numbers, so the columns are called `column_1`, `column_2` and so "
            "on"
        ),
        "column_split": Cause(
            "Each row was one cell that held a line of CSV text, which was split into columns"
        ),
        "title_skipped": Cause(
            "Lines above the table were skipped. Set `header_row` if that is wrong"
        ),
        "labels_skipped": Cause("Rows of questions or units under the header were taken as labels"),
        "footer_skipped": Cause(
            "Notes or summaries under the table were skipped. Set `footer_rows` if that is wrong"
        ),
        "comments_skipped": Cause("Lines that begin with `#` were skipped"),
        "repeated_header_skipped": Cause("Lines that repeat the header were skipped"),
        "short_rows": Cause("Some lines have too few values. Their last columns are missing"),
        "duplicate_column_names": Cause(
            "A later column of the same name has its position added, as in `x_5`"
        ),
    },
}
WARNINGS = {code: cause for causes in BY_SUBJECT.values() for code, cause in causes.items()}


def doubts(warnings: Iterable[Notice]) -> list[str]:
    """List, once each, why these warnings put a p-value in doubt.

    A warning with `level_holds` puts none, and nor does a code from a later release.
    """
    causes = (WARNINGS.get(each.code) for each in warnings if not each.level_holds)
    return list(dict.fromkeys(cause.doubt for cause in causes if cause and cause.doubt))
