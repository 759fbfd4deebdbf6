"""The bytes that `crk` and `placebo` need to estimate their subsets and to report them."""

from quantinfer.engine.estimators.by_cluster.regressions import Regressions
from quantinfer.engine.estimators.by_cluster.size_balancing import FEWEST
from quantinfer.engine.inference.few_clusters.cluster_subsets import Estimation
from quantinfer.engine.inference.memory import ROW_BYTES, fits_need, rows_need, steps_need
from quantinfer.engine.jobs.footprint import Need

# Numbers in the designs of one call to the solver.
_SOLVER_CALL = 2**23


def estimation_needs(estimation: Estimation, model: object) -> list[Need]:
    """`model` is what the subsets are estimated from, which a test may keep for its own use."""
    n_estimates = len(estimation.subsets) * estimation.n_quantiles
    remedy = "Ask for fewer quantiles. With so many clusters, use wild_bootstrap"
    needs = [Need(ROW_BYTES * (n_estimates + 3 * estimation.n_quantiles), "quantiles", remedy)]
    if not isinstance(model, Regressions):
        return [*needs, rows_need(estimation.n_obs or n_estimates, 2)]
    (n_rows, n_terms), lengths = model.x.shape, model.lengths
    longest = int(lengths.max())
    # A cluster's rows recur in each of its pairs.
    copies = 1 if model.balancing is None else 1 + FEWEST
    stacked = min(copies * int(lengths.sum()), _SOLVER_CALL // n_terms + copies * longest)
    fits = fits_need(copies * n_estimates, longest, n_terms)
    if model.setting is not None:
        options, count = model.setting.options, copies * len(lengths)
        needs.append(steps_need(options, model, estimation.n_quantiles, count, longest))
    return [*needs, rows_need(max(n_rows, stacked), n_terms), fits]
