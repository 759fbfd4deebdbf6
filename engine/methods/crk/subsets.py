"""The clusters, or pairs of clusters, that `crk` fits alone, and which of them it can use."""

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.crk import CrkSpec
from quantinfer.engine.diagnostics.clusters import cluster_labels
from quantinfer.engine.formula import Sample
from quantinfer.engine.inference.few_clusters import cluster_subsets
from quantinfer.engine.inference.few_clusters.cluster_subsets import describe


def is_between(spec: CrkSpec) -> bool:
    """Return whether every treated cluster is compared with every control, with no fixed pairs."""
    return spec.pair is None and (spec.treatment or spec.control_column) is not None


def subsets_of(spec: CrkSpec, sample: Sample, n_quantiles: int) -> np.ndarray:
    """Return what is fitted alone: each cluster, each fixed pair, or each treated with each
    control.
    """
    if spec.treatment is None:
        return np.arange(len(cluster_labels(sample)[1]))[:, None]
    treated = cluster_subsets.treated_clusters(sample, spec.treatment)
    if spec.pair is not None:
        return cluster_subsets.fixed_pairs(sample, treated)
    return all_pairs(np.flatnonzero(treated), np.flatnonzero(~treated), n_quantiles)


def all_pairs(treated: np.ndarray, control: np.ndarray, n_quantiles: int) -> np.ndarray:
    """Return every (treated, control) pair of clusters, or refuse if their estimates
    are too many.
    """
    cluster_subsets.require_within(
        treated.size * control.size * n_quantiles,
        cluster_subsets.MAX_ESTIMATES,
        f"The estimates of {treated.size:,} treated with {control.size:,} control clusters",
        "With so many clusters, use wild_bootstrap, or fix pairs in advance with `pair`",
        "cluster",
    )
    return np.column_stack([treated.repeat(control.size), np.tile(control, treated.size)])


def usable_subsets(
    spec: CrkSpec,
    subsets: np.ndarray,
    failed: np.ndarray,
    names: list[str],
    fault: tuple[str, str, str],
) -> tuple[np.ndarray, list[Notice]]:
    """Mark the subsets to keep when some have `failed`, with a warning, or refuse if they cannot be
    dropped.

    `fault` is a code, a cause to be given its place, and a remedy.
    """
    if not np.count_nonzero(failed):
        return ~failed, []
    code, cause, remedy = fault
    blamed = subsets[failed]
    stranded = failed.all()
    if is_between(spec) and not stranded:
        # Every matching must remain possible, so only whole clusters can be left out.
        blamed = np.setdiff1d(subsets, subsets[~failed])
        stranded = (failed & ~np.isin(subsets, blamed).any(axis=1)).any()
    if stranded:
        message = f"{cause} {describe(names, subsets[failed])}. {remedy}."
        raise InputError(code, message, "cluster")
    return ~failed, [
        cluster_subsets.leave_out(spec, code, f"{cause} {describe(names, blamed)}", remedy)
    ]
