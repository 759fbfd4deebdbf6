"""The bytes of what methods have in common, from which each makes its memory model."""

import numpy as np

from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.api_schemas.specs.estimators import EstimatorSpec
from quantinfer.engine.effects import FACTORED
from quantinfer.engine.estimators.by_cluster.regressions import Regressions
from quantinfer.engine.estimators.by_cluster.size_balancing import FEWEST
from quantinfer.engine.estimators.registry import load_checks
from quantinfer.engine.estimators.samples import BLOCK, block_of
from quantinfer.engine.formula import Design
from quantinfer.engine.formula.fitted import MOST_EFFECTS
from quantinfer.engine.formula.points import Points
from quantinfer.engine.inference.few_clusters.cluster_subsets import Estimation
from quantinfer.engine.inference.spool import numbers_in_memory, quantiles_at_once
from quantinfer.engine.jobs.footprint import Need
from quantinfer.engine.stats.shared_rows import MOST_PRODUCTS

# A row of a result, and one number of a matrix in it: as Python objects, and as JSON.
ROW_BYTES, NUMBER_BYTES = 1600, 90
# The solver takes fits in blocks that hold no more than this.
_SOLVER_BLOCK = 2**27
# An instrumental search tries no more effects at a time.
_TRIAL_EFFECTS = 64
# Numbers in the designs of one call to the solver.
_SUBSETS_CALL = 2**23


def rows_need(n_rows: int, n_terms: int) -> Need:
    """Return the bytes of a design, its copies in the solver, and the parcel that goes to other
    workers.
    """
    return Need(8 * n_rows * (7 * n_terms + 24), "formula", "Use fewer rows or terms")


def dummies_need(spec: ModelSpec, design: Design) -> Need:
    """Return the bytes that a design's `dummies` add: sparse matrices, and their equations."""
    size = 0
    if design.dummies is not None:
        width = design.dummies.width
        size = 64 * design.dummies.codes.size + 32 * min(width, FACTORED) ** 2
        if spec.traits.minimises_check_loss:
            # The solver's basis and scaling, and the rows on the fit, of which ties make more.
            tied = int(np.unique(design.y, return_counts=True)[1].max())
            size += 48 * width * (4 * width + 2 * tied)
    return Need(size, "formula", "Use fewer fixed effects, or `jitter` if the outcome is tied")


def fits_need(n_fits: float, n_rows: int, n_terms: int, n_groups: int = 0) -> Need:
    """Return the bytes of the solver's working arrays, for `n_fits` that are asked for together."""
    each = 8 * (16 * (n_terms + n_groups) + 16)
    size = min(n_fits * each, _SOLVER_BLOCK) + each + 64 * (n_rows + n_terms**2)
    return Need(size, "formula", "Use fewer terms", "step")


def residuals_need(design: Design, n_quantiles: int) -> Need:
    """Return the bytes of a pooled fit's residuals at every quantile, and of what is
    made of them.
    """
    return Need(44 * design.y.size * n_quantiles, "quantiles", "Ask for fewer quantiles", "step")


def steps_need(
    spec: EstimatorSpec,
    model: Design | Regressions,
    n_quantiles: int,
    n_samples: int = 1,
    length: float | None = None,
) -> Need:
    """Return the bytes that a multi-step estimator keeps of its fit, and of the samples it works
    on.

    It is asked for `n_samples` at a time, each of `length` rows, or else of them all.
    """
    if spec.ordinary:
        return Need(0, "estimator", "")
    (n_rows, n_terms), pooled = model.x.shape, isinstance(model, Design)
    length = max(length or n_rows, 1)
    n_groups = 0 if model.groups is None else int(min(model.groups.max() + 1, length))
    width = (
        n_terms + n_quantiles + (0 if model.setting is None else model.setting.auxiliary.shape[1])
    )
    count = min(n_samples, max(1, block_of(spec) // (length * width)))
    checks = load_checks(spec)
    # A flag for each row and quantile counts as a quarter of a number.
    held = width + 2 - (0 if checks and checks.holds_row_values else 0.75 * n_quantiles)
    block = max(count * length, pooled * n_rows) * held
    # The halves of a jackknife are up to two more copies of the rows.
    numbers = 6 * block + pooled * (2 + 4 * spec.jackknifed) * n_rows * (width + 4)
    remedy = "Use fewer rows or terms"
    if pooled and n_samples > 1 and not spec.traits.minimises_check_loss:
        # What resamples share: the rows' products, and the series of rif's kernel.
        numbers += min(n_rows * (width - n_quantiles) ** 2 / 2, MOST_PRODUCTS)
        numbers += min(24 * n_rows * n_quantiles, MOST_PRODUCTS) * spec.traits.compares_shares
        # A scale is fitted to all the resamples at once, in several arrays of their size.
        numbers += 4 * n_samples * n_rows * spec.traits.fits_scale
    if spec.traits.instrumented:
        # A fit is kept for each trial effect. Their designs are solved a block at a time.
        trials = count * (len(spec.grid) if spec.grid else _TRIAL_EFFECTS)
        numbers += 6 * trials * n_quantiles * (n_terms + n_groups + 4)
        numbers += 4 * min(BLOCK, max(trials, _TRIAL_EFFECTS) * length * width)
        if spec.grid:
            remedy += ", or a shorter grid"
    return Need(8 * numbers, "formula", remedy)


def result_need(n_quantiles: int, n_reported: int, covariances: bool) -> Need:
    """Return the bytes of a result: its estimates and tests, and its covariances if it has them."""
    size = ROW_BYTES * (n_reported + 2) + covariances * NUMBER_BYTES * n_reported**2
    remedy = "Ask for fewer quantiles, or write dummies as fixed effects, after |"
    return Need(n_quantiles * size, "quantiles", remedy, held_for="result")


def draws_need(size: float) -> Need:
    """Return a need of `size` bytes, whose remedy is fewer draws."""
    return Need(size, "draws", "Ask for fewer draws or quantiles")


def last_step_need(n_draws: int, n_quantiles: int, n_terms: int, rank: int) -> Need:
    """Return the bytes of a bootstrap's last step: a block of its spool, and the tested process."""
    block = quantiles_at_once(n_draws, n_quantiles, n_terms) * n_terms
    size = 8 * n_draws * (6 * block + 2 * n_terms + n_quantiles * (5 * rank + 2))
    size += 9 * numbers_in_memory(n_draws * n_quantiles * n_terms)
    remedy = f"Ask for fewer draws or quantiles{', or test fewer restrictions' if rank > 1 else ''}"
    return Need(size, "draws", remedy, "step")


def model_need(design: Design, n_quantiles: int) -> Need:
    """Return the bytes of the fitted model that a result keeps."""
    levels = sum(map(len, design.recipe.effects.values()))
    kept = design.n_reported + levels * (n_quantiles * levels <= MOST_EFFECTS)
    size = NUMBER_BYTES * kept * (n_quantiles + 3) + 32 * n_quantiles * design.n_parameters
    return Need(size, "quantiles", "Ask for fewer quantiles")


def predictions_need(points: Points | None, n_quantiles: int, n_draws: int = 0) -> Need:
    """Return the bytes of the predictions' rows and of all their draws."""
    size = 0
    if points is not None:
        count, scatter = len(points.at), points.context.scatter
        rows = count * (ROW_BYTES + 3 * NUMBER_BYTES * len(points.at[0]))
        size = n_quantiles * (rows + 8 * n_draws * (3 * count + 8))
        size += NUMBER_BYTES * len(scatter.x) * (2 + len(scatter.groups)) if scatter else 0
    return Need(size, "predict_at", "Predict at fewer points or quantiles")


def estimation_needs(estimation: Estimation, model: object) -> list[Need]:
    """Return the bytes that `crk` and `placebo` need to estimate their subsets and report them.

    `model` is what the subsets are estimated from.
    """
    n_estimates = len(estimation.subsets) * estimation.n_quantiles
    remedy = "Ask for fewer quantiles. With so many clusters, use wild_bootstrap"
    needs = [
        Need(
            ROW_BYTES * (n_estimates + 3 * estimation.n_quantiles),
            "quantiles",
            remedy,
            held_for="result",
        )
    ]
    if not isinstance(model, Regressions):
        return [*needs, rows_need(estimation.n_obs or n_estimates, 2)]
    (n_rows, n_terms), lengths = model.x.shape, model.lengths
    longest = int(lengths.max())
    # A cluster's rows recur in each of its pairs.
    copies = 1 if model.balancing is None else 1 + FEWEST
    stacked = min(copies * int(lengths.sum()), _SUBSETS_CALL // n_terms + copies * longest)
    fits = fits_need(copies * n_estimates, longest, n_terms)
    if model.setting is not None:
        options, count = model.setting.options, copies * len(lengths)
        needs.append(steps_need(options, model, estimation.n_quantiles, count, longest))
    return [*needs, rows_need(max(n_rows, stacked), n_terms), fits]
