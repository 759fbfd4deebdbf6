"""The rules of thumb: each threshold at which a job warns, or changes its default.

Each gives its source. That is a paper, a calculation, or the designs of examples/level in which it
decides something, whose rejection rates `make level` measures. "Judgement" means that none of these
fixes the number. Tolerances for rounding, and constants that are part of an estimator's formula,
stay beside their code.
"""

import numpy as np

# --- Clusters ---

# With fewer clusters, a method that pools them warns. In Hagemann (2017), Table 1, the 5% test
# rejects 10% of true nulls with 10. Designs: doses, two_periods.
MANY_CLUSTERS = 20
# A comparison is only as well estimated as its smaller arm. Design: few_treated_pooled.
CLUSTERS_IN_EACH_ARM = 8
# Tests hold with this effective number of clusters, and begin to fail below it. Designs:
# treated_clusters, weights_by_cluster.
EFFECTIVE_CLUSTERS = 12
# With fewer, `fit` replaces a clustered sandwich by rank inversion. Designs: doses,
# treated_clusters.
EFFECTIVE_CLUSTERS_FOR_SANDWICH = 40
# With fewer, clusters have enough leverage that `wild_bootstrap` corrects its gradients. Design:
# treated_clusters.
EFFECTIVE_CLUSTERS_FOR_PLAIN_GRADIENTS = 20
# A prediction that rests on fewer has next to no measurable variance, and gets no interval.
# Judgement.
EFFECTIVE_CLUSTERS_FOR_PREDICTION = 3
# Rank inversion has the CR2 correction and effective degrees of freedom, and holds down to this
# many, among at least that many clusters. Random designs.
EFFECTIVE_CLUSTERS_FOR_RANK = 4
CLUSTERS_FOR_RANK = 8
# A design is uneven if its effective clusters, or rows, are under this share of them all, and fewer
# than this. Random designs.
UNEVEN_SHARE = 0.6
UNEVEN_CLUSTERS = 40
# `wild_bootstrap` then leaves out in turn so many that weigh most. The few that move an estimate
# furthest may account for this share of its variance before the excess is added. Random designs.
CLUSTERS_LEFT_OUT = 12
MOST_INFLUENTIAL = 3
INFLUENTIAL_SHARE = 0.5
# One cluster or row with this share of a term's variance can decide it. Design: Engel's households.
HIGH_LEVERAGE = 0.1
# Clusters' sizes are informative if their correlation with the errors is so many standard errors.
# Judgement.
INFORMATIVE_SIZES = 3.5


# --- Controls and policies ---

# Controls are related to a term if chance would give so strong a relation less often. Judgement.
RELATED_CONTROLS_CHANCE = 0.01
# A term that goes off and on again in a larger share of the units is no policy. Judgement.
INTERRUPTED_POLICIES = 0.1
# `placebo` asks about staggered adoption if the clusters' shares of `post` rows span more than this
# range, and equal shares are rejected at this level. Judgement.
POST_SHARE_RANGE, POST_SHARE_LEVEL = 0.2, 0.001


# --- Rows beyond the outermost quantile: n min(τ, 1 - τ) ---

# With fewer in an arm, the quantile is about the arm's extreme. Designs: outer_quantiles, rows.
TAIL_ROWS_IN_ARM = 3
# With fewer, the share of an arm below a quantile has a poor standard error. By the binomial law a
# two-sided 5% Wald test rejects up to 22% with 3, 11% with 5 and under 8% with 8.
TAIL_ROWS_FOR_SHARE = 8
# With fewer, a fixed effect is estimated near its level's extreme, which flattens the curve.
# Designs: one_way_effects, two_way_effects.
TAIL_ROWS_IN_FIXED_EFFECT = 5
# With fewer effective rows, a prediction's interval begins to be too narrow. Judgement.
TAIL_ROWS_FOR_PREDICTION = 5
# In a cluster's smaller arm, for a one-sided test of a skewed outcome. Judgement.
TAIL_ROWS_FOR_ONE_SIDED_CRK = 2.5
# In the smaller side's clusters: balancing removes a quantile's bias but not its skew. Judgement.
TAIL_ROWS_FOR_BALANCED_PLACEBO = 4.5
# For each parameter. With fewer, the rows on the fit matter, and `wild_bootstrap` corrects its
# gradients. Design: outer_quantiles.
TAIL_ROWS_FOR_PLAIN_GRADIENTS = 5
# In effect for the target. With fewer, draws are skewed the wrong way for a one-sided test, and are
# made symmetric. Random designs.
TAIL_ROWS_FOR_SKEWED_DRAWS = 50
# With fewer rows for each parameter, or in effect for the target, the bootstrap rejects far less
# often than it may, and advice prefers rank inversion. Random designs.
ROWS_PER_PARAMETER_FOR_BOOTSTRAP = 12
EFFECTIVE_ROWS_FOR_BOOTSTRAP = 20
# A density estimate begins to fail with fewer for each fixed effect, for each parameter, or in
# effect for the target. Designs: one_way_effects, outer_quantiles, rows.
DENSITY_TAIL_ROWS_PER_FIXED_EFFECT = 20
DENSITY_TAIL_ROWS_PER_PARAMETER = 8
DENSITY_TAIL_ROWS_FOR_TARGET = 30
# With more, rank intervals for every control take several seconds, and a default `fit` gives them
# to the tested terms alone. About 90 controls, 5,000 rows and the deciles reach it. Judgement.
OPERATIONS_TO_INVERT_CONTROLS = 10**9


# --- Ties and the outcome's shape ---

# The outcome has a gap where its quantile function is this much steeper within two standard errors
# of a quantile than within six, given so many rows in the nearer window. Judgement.
GAP_STEEPNESS = 1.7
GAP_ROWS = 24
# One value that holds this share of a kernel's weight overstates the density by about as much.
# Judgement.
HEAP_SHARE_OF_KERNEL = 0.15
# A kernel this much wider than the residuals that it should span smooths the density away.
# Judgement.
OVERSMOOTHING = 1.6
# Fitted quantiles always cross in a few rows at the edge of the data. A larger share signals a poor
# model. Judgement.
CROSSED_SHARE = 0.05
# An outcome is skewed beyond this. Kelley's measure is 0.47 for the exponential law, and 0.57 for
# the lognormal.
KELLEY_SKEWNESS = 0.2
# Least squares residuals are skewed if their signs are this many standard errors from even.
# Judgement.
UNEVEN_SIGNS = 2.0
# A value that holds this share of each arm fills the window of the permutation test's density
# estimate. Judgement.
MASS_POINT_SHARE = 0.25
# A value stands out in an arm if it has this many times the rows of any other. Judgement.
MASS_POINT_RATIO = 4
# Advice takes an outcome as discrete with at most this many values, or with this share of its rows
# at one. Designs: discrete_*.
DISCRETE_VALUES = 20
DISCRETE_MASS = 0.2
# With this share of the rows at one value, as in every binary outcome, `jitter` leaves quantiles
# far from linear. Judgement.
COARSE_MASS = 0.5
# With no `jitter` they are far from it once a value holds this times √n rows, when a step between
# values is about as many standard errors of a difference in medians. Judgement.
COARSE_STEP = 3.0
# Advice takes it as skewed if one quantile is this many times as noisy as another. Normal deciles
# reach 1.4.
UNEVEN_QUANTILE_ERRORS = 2.0


# --- Periods ---

# Labels can be periods if, on average, each occurs in so many units, and a unit has more than one.
# `placebo` and `crk` read a policy's timing off any column, so a period must also reach a third of
# the clusters. Advice has a date or a name to go by, and asks for two periods a unit. Judgement.
UNITS_PER_POLICY_PERIOD, SHARE_PER_POLICY_PERIOD = 1.5, 1 / 3
UNITS_PER_PANEL_PERIOD, PERIODS_PER_PANEL_UNIT = 2, 2


# --- Resampling ---

# Chernozhukov and Fernández-Val (2005), Sections 3.4 and 4: b = m + n^(1/2.01), where m is the
# smallest plausible sample, 20 in their design with two terms.
SUBSAMPLE_ROOT = 2.01
SMALLEST_SUBSAMPLE = 20
# A larger model needs this many rows for each parameter, and a tested dummy as many in each arm.
# Design: one_way_effects.
SUBSAMPLE_ROWS_PER_PARAMETER = 5
# Overlapping blocks are nearly the same sample. In a panel of 60 periods, a 5% test rejected 9% of
# true nulls with blocks of a quarter of the series, and 17% with blocks of about a half.
SEPARATE_BLOCKS = 5
# Draws that are not recentred lose their power beyond this scale, √(1/2): half the data with
# replacement, or a third without.
LARGEST_CANONICAL_SCALE = 0.71
# Weights are uneven when the effective rows are under this share of the rows. Design: weights.
EVEN_WEIGHTS = 0.7
# The draws that happen to hold a rare dummy understate its variance. For a Poisson count, E[1 /
# count | count > 0] falls below 1 / E[count] once this share of the counts is zero.
SINGULAR_SHARE = 0.25
# An estimate that moves in no more than this share of the draws is held by a run of ties. Designs:
# discrete_*.
MOVING_SHARE = 0.05
# Draws move about in proportion to the perturbation that they keep, so at this mean share a 5% test
# rejects about 6.3% of true nulls.
INTACT_PERTURBATION = 0.95
# Koenker and Xiao's limit law stands if it rejects no more of the permutations than this multiple
# of the level. Judgement.
LIMIT_LAW_EXCESS = 1.5
# With fewer, the fits at all quantiles are nearly the same, and the test has little power.
# Judgement.
PERMUTATION_ROWS_PER_FIXED_EFFECT = 5
# Strata confound the treatment if they explain this share of it, or so much that the bias could be
# two standard errors, a chi-square of 4. Design: strata_left_out.
CONFOUNDED_SHARE = 0.02
CONFOUNDED_CHI_SQUARE = 4


# --- Bias, in standard errors ---

# It raises a one-sided level from 5% to 6.7%. Beyond it, the arms of a cluster are balanced.
NEGLIGIBLE_BIAS = 0.15
# With it, a two-sided 5% test rejects 8%.
HARMFUL_BIAS = 0.5
# It makes a 95% interval miss in 7.4% of samples. Designs: estimator_jackknife_panel,
# estimator_moments_panel.
PANEL_BIAS = 0.45
# Fixed effects of m rows bias a slope by this times Φ⁻¹(τ) / (m - 1) for each unit of the term's
# effect on the spread, in large simulated panels of 4 to 20 periods.
FLATTENING = 2.6
# Two arms, or two sides of a placebo test, differ in spread when they are this many standard errors
# apart. Design: few_treated_spread.
DISTINCT_SPREADS = 2.5


# --- The sides of a placebo test ---

# With variances within this factor, the 5% test rejects under 7%. Designs: few_treated,
# few_treated_spread.
ALIKE_VARIANCES = 1.25
# Beyond this ratio of sizes, the sides' curves differ in how their quantiles move together.
# Judgement.
ALIKE_SIZES = 2.0
# Rows may depend on each other, so their noise is taken as up to this many times that of
# independent rows. Judgement.
DESIGN_EFFECT = 2.0


# --- Event studies ---

# Resampling must show this share of an effect's variance for the rest, which lone clusters hide, to
# be inferred from it. Two lone adopters among many show about a half. Random event studies.
SHOWN_VARIANCE = 0.45
# With no more degrees of freedom, draws say nothing of how effects move together. Random event
# studies.
INDEPENDENT_DRAWS_DF = 2.0
# A mean or a variance is in doubt once this share of the treated lies beyond the controls' range on
# one side. Judgement.
OUTSIDE_RANGE_FOR_MEASURES = 0.1
# Controls overlap poorly once this share of the treated rows has more leverage than any control.
# Judgement.
EXTRAPOLATED_SHARE = 0.2


# --- Estimators ---

# The least first-stage F statistic with which tests keep their size: on all the rows, in one
# cluster, and among the rows near a quantile's fit. Designs: estimator_instrumental_*.
FIRST_STAGE_F = 30.0
FIRST_STAGE_F_IN_CLUSTER = 20.0
FIRST_STAGE_F_NEAR_FIT = 10.0
# Roots within this many standard errors of each other are one root, roughened by noise. Judgement.
DISTINCT_ROOTS = 2.0
# Draws need a grid that reaches this many standard errors to either side of the estimate.
# Judgement.
GRID_REACH = 3.0
# Overlap is poor when reweighting leaves an arm under this share of its effective rows. Design:
# estimator_reweighted_rows.
OVERLAP = 0.4
# Scales are negative by chance in a few rows of short series. A larger share puts the model in
# doubt. Design: estimator_moments_four_periods.
NEGATIVE_SCALE_SHARE = 0.02
# With a smaller share of the rows in its last fit, a censored estimate rests on the edge of the
# data. Design: estimator_censored_rows.
UNCENSORED_SHARE = 0.4
# Asked for `censored` with no point, we take an end of the range as one if it holds this share of
# the rows, and this many times as many as the next value. Judgement.
CENSORING_HEAP_SHARE = 0.005
CENSORING_HEAP_RATIO = 3
# Advice, which was not asked, suggests `censored` only on stronger evidence, against each of so
# many neighbouring values. Judgement.
ADVISED_HEAP_SHARE = 0.01
ADVISED_HEAP_RATIO = 5
ADVISED_HEAP_NEIGHBOURS = 3
# For `rif`, a value is a mass point when it makes this share of the density estimate, and holds
# this many rows. Judgement.
RIF_MASS_SHARE = 0.2
RIF_MASS_ROWS = 5
# Its kernel's bias matters beyond this share of the density, and this many standard errors. Design:
# estimator_rif_rows.
RIF_DENSITY_BIAS = 0.1
RIF_DENSITY_BIAS_ERRORS = 3.0

# --- Decompositions, measures and relative effects ---

# Beyond this t ratio, a decomposition has left the groups' covariates unlike in their spread. Its
# error then matters from `HARMFUL_BIAS` standard errors. Designs: the random decompositions.
IMBALANCE = 1.8
# The fewest effective rows behind the variance of a mean, a variance or a Gini coefficient.
# Designs: the random decompositions.
ROWS_BEHIND_A_MEASURE = 6
# A relative effect's divisor lies this many standard errors above zero. A 5% interval from the
# delta method is then within about a quarter of Fieller's exact one.
DIVISOR_ERRORS = 4


# --- `check` ---

# A rejection rate is too high if it is this many times the level, and a sound test would reach it,
# at any of its quantiles, with less than this probability. Judgement.
EXCESS_REJECTION = 1.5
EXCESS_REJECTION_CHANCE = 0.001


# --- Ties ---


def ties_matter(
    count: np.ndarray | int, n_rows: np.ndarray | int, quantile: np.ndarray | float
) -> np.ndarray:
    """Return whether `count` tied rows are enough to disturb inference at a quantile.

    They are once their step in the distribution function is half its standard error there,
    √(τ(1 - τ) n) rows. Designs: discrete_*.
    """
    return np.greater(count, np.maximum(2, 0.5 * np.sqrt(quantile * (1 - quantile) * n_rows)))


# Holm's adjustment needs small p-values to be right. A family warns if, by Student's law, those
# from draws are this many times too small: a 5% test would then reject 7.5%. For 16 outcomes in 24
# clusters the law gives 2.1, and the wild bootstrap's p-values of 0.0025 were twice too many.
FAMILY_TAIL_EXCESS = 1.5
