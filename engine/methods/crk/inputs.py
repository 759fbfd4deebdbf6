"""Checks a `crk` job and lays out its clusters, or pairs of clusters."""

from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.crk import CrkSpec
from quantinfer.engine.data import Table
from quantinfer.engine.data.messages import listing, quote
from quantinfer.engine.diagnostics.clusters import cluster_labels, cluster_values
from quantinfer.engine.estimators.by_cluster.least_squares import independent_columns
from quantinfer.engine.estimators.by_cluster.regressions import Regressions
from quantinfer.engine.estimators.inputs import subset_faults, with_subset_setting
from quantinfer.engine.formula import Design, Sample, select_rows
from quantinfer.engine.formula.arms import Coding
from quantinfer.engine.inference.few_clusters import cluster_subsets
from quantinfer.engine.inference.few_clusters.cluster_subsets import Estimation, describe
from quantinfer.engine.inference.few_clusters.supplied import supplied_curves
from quantinfer.engine.inference.permutations import count_matchings
from quantinfer.engine.inference.restrictions import per_quantile
from quantinfer.engine.methods.crk import sign_changes
from quantinfer.engine.methods.crk.model import model_of, without_bias
from quantinfer.engine.methods.crk.panels import build_panel, skew_notices
from quantinfer.engine.stats.groups import cluster_starts


class Inputs(NamedTuple):
    """A `crk` job, checked against its data.

    Between clusters, the subsets are every treated cluster with every control, in that order.
    """

    spec: CrkSpec
    estimation: Estimation
    null: np.ndarray
    sizes: sign_changes.SignSizes
    n_treated: int  # 0 within clusters
    n_clusters: int

    @property
    def warnings(self) -> list[Notice]:
        return self.estimation.warnings

    @property
    def smallest_p_value(self) -> float:
        """The least p-value that the clusters and draws allow."""
        return self.sizes.level.p_value(self.sizes.n_matchings)

    @property
    def coding(self) -> Coding:
        """Which rows are treated, and the factors' reference levels."""
        return self.estimation.coding


def build(spec: CrkSpec, table: Table | None, limits: Limits) -> Inputs:
    """Check a `crk` spec against its data, lay out the clusters or pairs, and size the test."""

    if spec.traits.supplied:
        sample = select_rows(spec, table, limits)
        read = _supplied if spec.control_column is None else _supplied_pairs
        estimation = read(spec, sample, limits)._replace(coding=Coding({}, sample.treated_arm))
    else:
        design = cluster_subsets.design_of(spec, table, limits)
        estimation = _panel(spec, design) if spec.is_panel else _regressions(spec, design)
        reweighted = spec.traits.reweights_arms and estimation.term in design.terms
        arm = design.terms.index(estimation.term) if reweighted else None
        estimation = estimation._replace(coding=design.coding(arm))

    subsets, n_quantiles = estimation.subsets, estimation.n_quantiles
    n_clusters = len(set(subsets.ravel().tolist()))
    n_treated = 0 if subsets.shape[1] == 1 else len(set(subsets[:, 0].tolist()))
    if n_clusters < 2:
        message = "The test compares clusters, and fewer than two give an estimate."
        raise InputError("too_few_clusters", message, "cluster")
    if _between(spec):
        n_control = n_clusters - n_treated
        n_matchings = min(count_matchings(n_treated, n_control), spec.matchings)
        sizes = sign_changes.size_test(spec, min(n_treated, n_control), n_quantiles, n_matchings)
    else:
        sizes = sign_changes.size_test(spec, len(subsets), n_quantiles)
    null = per_quantile(spec.null, n_quantiles, "null")
    return Inputs(spec, estimation, null, sizes, n_treated, n_clusters)


def _between(spec: CrkSpec) -> bool:
    """Return whether every treated cluster is compared with every control, with no fixed pairs."""
    return spec.pair is None and (spec.treatment or spec.control_column) is not None


def _subsets(spec: CrkSpec, sample: Sample, n_quantiles: int) -> np.ndarray:
    """Return what is fitted alone: each cluster, each fixed pair, or each treated with each
    control.
    """
    if spec.treatment is None:
        return np.arange(len(cluster_labels(sample)[1]))[:, None]
    treated = cluster_subsets.treated_clusters(sample, spec.treatment)
    if spec.pair is not None:
        return cluster_subsets.fixed_pairs(sample, treated)
    return _all_pairs(np.flatnonzero(treated), np.flatnonzero(~treated), n_quantiles)


def _all_pairs(treated: np.ndarray, control: np.ndarray, n_quantiles: int) -> np.ndarray:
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


def _usable(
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
    if _between(spec) and not stranded:
        # Every matching must remain possible, so only whole clusters can be left out.
        blamed = np.setdiff1d(subsets, subsets[~failed])
        stranded = (failed & ~np.isin(subsets, blamed).any(axis=1)).any()
    if stranded:
        message = f"{cause} {describe(names, subsets[failed])}. {remedy}."
        raise InputError(code, message, "cluster")
    return ~failed, [
        cluster_subsets.leave_out(spec, code, f"{cause} {describe(names, blamed)}", remedy)
    ]


def _regressions(spec: CrkSpec, design: Design) -> Estimation:
    """Set up a regression in each cluster or pair, drop those with no estimate, and balance their
    arms.
    """
    codes, names = cluster_labels(design)
    subsets = _subsets(spec, design, len(spec.quantiles))
    x, terms, target, notices = model_of(spec, design)
    groups = design.groups
    if groups is not None and spec.treatment is None and not cluster_values(design, groups)[1].size:
        # Effects that are constant within clusters are each regression's own intercept.
        x, terms, target = np.column_stack([np.ones(len(x)), x]), ["Intercept", *terms], target + 1
        groups = None
    intercept = groups is None and terms[0] == "Intercept"
    starts = cluster_starts(codes, len(names))
    model = Regressions(x, design.y, design.weights, groups, intercept, target, starts, subsets)
    model = with_subset_setting(design, model, terms)

    kept = independent_columns(model)
    if np.count_nonzero(failed := ~kept[:, target]):
        fault = _unidentified(spec, terms[target], bool(failed.all()))
        usable, dropped = _usable(spec, subsets, failed, names, fault)
        model, kept, notices = model.chosen(usable), kept[usable], notices + dropped
    failed, fault, weak = subset_faults(model)
    usable, dropped = _usable(spec, model.subsets, failed, names, fault)
    model, kept, notices = model.chosen(usable), kept[usable], notices + dropped + weak
    model, holds, biased = without_bias(spec, design, model)
    notices += biased + cluster_subsets.regression_notices(
        model, kept, terms, names, spec.quantiles, holds
    )
    bounds = starts.tolist()
    return Estimation(
        estimator=spec.estimator,
        model=model,
        subsets=model.subsets,
        names=names,
        term=terms[target],
        quantiles=spec.quantiles,
        n_obs=sum(bounds[k + 1] - bounds[k] for k in set(model.subsets.ravel().tolist())),
        scale=cluster_subsets.effect_scale(design.y, model.x[:, target]),
        warnings=[*design.warnings, *notices],
    )


def _unidentified(spec: CrkSpec, term: str, everywhere: bool) -> tuple[str, str, str]:
    """Return the code, cause and remedy for a target that some clusters, or all, cannot
    identify.
    """
    remedy = "Remove the controls that it is collinear with"
    if spec.treatment is not None:
        remedy = "Remove controls and fixed effects that are constant within clusters"
    elif everywhere:
        remedy = (
            "If whole clusters are treated, set `treatment`. For a difference in differences with "
            "period effects, use placebo with the same formula. Otherwise check the controls"
        )
    cause = f"The target {quote(term)} is constant, or collinear with the controls, in"
    return "unidentified_target", cause, remedy


def _panel(spec: CrkSpec, design: Design) -> Estimation:
    """Set up quantile difference in differences on each pair of a treated and a control cluster."""
    assert spec.treatment is not None
    assert design.treated is not None
    names = cluster_labels(design)[1]
    subsets = _subsets(spec, design, len(spec.quantiles))
    own = cluster_subsets.determined_by(design, design.treated.astype(np.intp))
    if design.groups is not None or not own.all():
        message = (
            "Quantile difference in differences takes no controls or fixed effects. "
            "Write the formula as outcome ~ 1."
        )
        raise InputError("invalid_spec", message, "formula")
    panel, notices = build_panel(spec, design, subsets)
    units = np.diff(panel.starts)
    fault = (
        "unbalanced_panel",
        "No unit is seen in all three periods in",
        "Choose other `periods`",
    )
    usable, dropped = _usable(spec, subsets, (units[subsets] == 0).any(axis=1), names, fault)
    panel = panel._replace(subsets=subsets[usable])
    used = np.unique(panel.subsets)
    return Estimation(
        estimator="panel_differences",
        model=panel,
        subsets=panel.subsets,
        names=names,
        term=spec.treatment,
        quantiles=spec.quantiles,
        n_obs=3 * int(units[used].sum()),
        scale=cluster_subsets.effect_scale(panel.outcomes.ravel()),
        warnings=[
            *design.warnings,
            *notices,
            *dropped,
            *cluster_subsets.small_clusters(names, used, units[used], spec.quantiles),
            *skew_notices(panel, spec.quantiles),
        ],
    )


_INCOMPLETE = ("missing_estimates", "Estimates are missing for", "Supply them")


def _supplied(spec: CrkSpec, sample: Sample, limits: Limits) -> Estimation:
    """Arrange supplied estimates that give each cluster a curve. A pair's is the
    difference of two.
    """
    codes, names = cluster_labels(sample)
    curves = supplied_curves(spec, sample, codes, np.arange(len(names)), names, limits)
    subsets = _subsets(spec, sample, curves.values.shape[1])
    usable, notices = _usable(
        spec, subsets, ~curves.complete[subsets].all(axis=1), names, _INCOMPLETE
    )
    subsets = subsets[usable]
    values = curves.values[subsets[:, 0]]
    scale = cluster_subsets.ORIGIN_SHARE * float(np.abs(values).max())
    if spec.treatment is not None:
        values = values - curves.values[subsets[:, 1]]
    term = spec.treatment or str(spec.estimate_column)
    warnings = [*sample.warnings, *curves.warnings, *notices]
    return Estimation(
        "supplied", values, subsets, names, term, curves.quantiles, None, scale, warnings
    )


def _supplied_pairs(spec: CrkSpec, sample: Sample, limits: Limits) -> Estimation:
    """Arrange supplied estimates that give each treated cluster a curve with each
    control cluster.
    """
    codes, treated = cluster_labels(sample)
    control = sample.labels["control_column"]
    if both := sorted(set(treated) & set(control.names)):
        message = (
            f"Both {spec.cluster} and {spec.control_column} hold the id {listing(both)}. "
            "A cluster is either treated or a control: give each its own id."
        )
        raise InputError("invalid_pairs", message, "control_column")
    names = [*treated, *control.names]
    subsets = _all_pairs(np.arange(len(treated)), np.arange(len(treated), len(names)), 1)
    owners = codes * len(control.names) + control.codes
    curves = supplied_curves(spec, sample, owners, subsets, names, limits)
    usable, notices = _usable(spec, subsets, ~curves.complete, names, _INCOMPLETE)
    values, term = curves.values[usable], str(spec.estimate_column)
    warnings = [*sample.warnings, *curves.warnings, *notices]
    return Estimation(
        "supplied", values, subsets[usable], names, term, curves.quantiles, None, 0.0, warnings
    )
