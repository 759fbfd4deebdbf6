"""What `placebo` is to estimate from each cluster's rows, and which clusters give an estimate.

Least squares, probit and logit are fitted here, in NumPy, because fitting them is the check: it
is what finds a coefficient that is not identified, or an outcome that is separated.
"""

from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.placebo import PlaceboSpec
from quantinfer.engine.data.messages import listing, quote
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.diagnostics.arms import tail_share
from quantinfer.engine.diagnostics.clusters import cluster_labels
from quantinfer.engine.estimators.by_cluster.binary import fit_binary
from quantinfer.engine.estimators.by_cluster.joined import Joined
from quantinfer.engine.estimators.by_cluster.least_squares import least_squares
from quantinfer.engine.estimators.by_cluster.regressions import Regressions
from quantinfer.engine.estimators.inputs import subset_faults
from quantinfer.engine.formula import Design
from quantinfer.engine.inference.few_clusters import bias, cluster_subsets
from quantinfer.engine.inference.few_clusters.cluster_subsets import Estimation, describe
from quantinfer.engine.methods.placebo import precision
from quantinfer.engine.methods.placebo.adoption import Adoption
from quantinfer.engine.methods.placebo.cohorts import Cohorts
from quantinfer.engine.methods.placebo.model import cluster_model
from quantinfer.engine.methods.placebo.precision import Precision


class ClusterModel(NamedTuple):
    """What is to be estimated in each cluster, and which clusters give an estimate."""

    estimation: Estimation
    clusters: np.ndarray  # those that give an estimate
    regressions: Regressions | None = None
    cohorts: Cohorts | None = None
    precision: Precision | None = None


def from_rows(
    spec: PlaceboSpec, design: Design, adoption: Adoption, limits: Limits
) -> ClusterModel:
    """Set up each cluster's regression, drop those with no estimate, and allow for bias and
    precision.
    """
    codes, names = cluster_labels(design)
    model, terms, cohorts, notices = cluster_model(spec, design, adoption, limits)
    # The cluster of each subset. Under staggered adoption a control has several.
    owners = np.arange(len(names)) if cohorts is None else cohorts.clusters
    kept, values = least_squares(model)
    if (failed := np.unique(owners[~kept[:, model.target]])).size:
        cause = (
            f"The coefficient of {quote(terms[model.target])} is not identified in "
            f"{describe(names, failed)}"
        )
        remedy = _identifying_remedy(model, terms, ~kept[:, model.target], adoption)
        if failed.size == len(names):
            raise InputError("unidentified_target", f"{cause}. {remedy}.", "formula")
        notices.append(cluster_subsets.leave_out(spec, "unidentified_target", cause, remedy))
    usable = ~np.isin(owners, failed)
    unfit, (code, cause, remedy), weak = subset_faults(model.chosen(usable))
    if (failed := np.unique(owners[usable][unfit])).size:
        notices.append(
            cluster_subsets.leave_out(spec, code, f"{cause} {describe(names, failed)}", remedy)
        )
    usable, notices = usable & ~np.isin(owners, failed), notices + weak
    if spec.traits.binary:
        fitted = _binary(spec, model.chosen(usable), owners[usable], names, notices)
        values[usable], usable[usable] = fitted
    model, kept, values, owners = model.chosen(usable), kept[usable], values[usable], owners[usable]
    clusters, treated = np.unique(owners), adoption.treated[owners]
    cluster_subsets.require_both_sides(treated)

    quantiles = spec.quantiles if spec.traits.by_quantile else []
    level = terms[model.target] == "Intercept"
    if quantiles and spec.traits.balanceable:
        model, biased = _unbiased(spec, model, treated, level, cohorts is not None)
        notices += biased
    unbiased = not spec.traits.binary and spec.corrections.balance_sizes
    subset_names = names if cohorts is None else [names[k] for k in cohorts.clusters]
    notices += cluster_subsets.regression_notices(
        Joined([model]), kept, [terms], [subset_names], quantiles, [unbiased]
    )[0]
    sides = adoption.treated[clusters]
    unequal = None
    if 2 * sides.sum() != sides.size:
        few = treated if 2 * sides.sum() < sides.size else ~treated
        unequal = precision.compare_precision(model, few, quantiles, spec.traits.binary)
    if unequal is not None:
        notices.append(precision.notice(unequal, sides, spec.corrections.rescale_noisy_side))
        notices += precision.joint_notices(unequal) * (spec.studentize and len(quantiles) > 1)
    slope = f"{adoption.treatment}:{terms[model.target]}"
    if adoption.term is not None and terms[model.target] == adoption.post_name:
        slope = adoption.term
    estimation = Estimation(
        estimator=spec.estimator if quantiles else "supplied",
        model=model if quantiles else values[:, None],
        subsets=model.subsets,
        names=subset_names,
        term=adoption.treatment if level else slope,
        quantiles=quantiles,
        n_obs=int(np.bincount(codes)[clusters].sum()),
        scale=cluster_subsets.effect_scale(model.y, np.ptp(model.x[:, model.target])),
        warnings=[*design.warnings, *adoption.warnings, *notices],
    )
    cohorts = cohorts and cohorts.chosen(usable)
    return ClusterModel(
        estimation,
        clusters,
        model,
        cohorts,
        unequal if spec.corrections.rescale_noisy_side else None,
    )


def _unbiased(
    spec: PlaceboSpec, model: Regressions, treated: np.ndarray, level: bool, staggered: bool
) -> tuple[Regressions, list[Notice]]:
    """Balance the clusters in size if the two sides' quantiles would differ in bias.

    A bias that both sides share cancels.
    """
    found = bias.estimate_bias(model, spec.quantiles)
    contrast = np.where(treated, 1 / treated.sum(), -1 / (~treated).sum())
    size = found.in_errors(contrast, spec.quantiles)
    if staggered and np.ptp(model.lengths) == 0:
        size = 0.0  # The controls are given the treated clusters' own schedules.
    balancing = found.balancing
    if level:
        caps = np.diff(model.starts)
        caps[model.subsets[:, 0]] = bias.rank_matched_sizes(model.lengths, treated)
        balancing = balancing._replace(caps=caps)
    model, notices = bias.balance_if_biased(model, balancing, size, spec.corrections.balance_sizes)
    fewer, more = sorted(float(np.median(1 / found.variance[side])) for side in (treated, ~treated))
    tail = tail_share(spec.quantiles)
    if (
        model.balancing is not None
        and more > 2 * fewer
        and fewer * tail < rules.TAIL_ROWS_FOR_BALANCED_PLACEBO
    ):
        message = (
            "One side's clusters are much the smaller, with few rows beyond the outer quantile, so "
            "their estimates are skewed and the test can reject true hypotheses too often. Use "
            "quantiles nearer the median, or leave `quantiles` out to compare means."
        )
        notices.append(Notice(code="unequal_arms", message=message))
    return model, notices


def _identifying_remedy(
    model: Regressions, terms: list[str], failed: np.ndarray, adoption: Adoption
) -> str:
    """Word the remedy for clusters that cannot identify the target."""
    if adoption.timing is not None:
        return (
            "Each cluster needs rows both with and without the policy, or in the periods when "
            "others have it, and more rows than controls. Leave such clusters out with `where`"
        )
    if terms[model.target] != "Intercept":
        return (
            "It must vary in every cluster and not be collinear with the controls. Remove any "
            "period effects: comparing clusters removes the shocks that they share"
        )
    highest, lowest = (
        each.reduceat(model.x, model.starts[:-1]) for each in (np.maximum, np.minimum)
    )
    constant = ((highest == lowest) & (highest != 0))[failed].any(axis=0)
    culprits = [terms[column] for column in np.flatnonzero(constant)[1:]]
    return (
        "Clusters are compared at common values of the controls, so each control must vary in "
        "every cluster. Remove controls and fixed effects that are constant within a cluster"
        + (f" ({listing(culprits)})" if culprits else "")
    )


def _binary(
    spec: PlaceboSpec,
    model: Regressions,
    owners: np.ndarray,
    names: list[str],
    notices: list[Notice],
) -> tuple[np.ndarray, np.ndarray]:
    """Fit each cluster's probit or logit. Return the coefficients, and which clusters have one.

    Separated clusters are refused, or dropped with a warning that is added to `notices`.
    """
    if not ((model.y == 0) | (model.y == 1)).all():
        message = (
            f"The outcome of a {spec.estimator} must be 0 or 1. "
            "Recode it, or choose the estimator least_squares."
        )
        raise InputError("outcome_not_binary", message, "formula")
    fits = fit_binary(model, spec.estimator)
    failed = fits.separated | ~fits.converged
    if failed.any():
        how = "perfectly" if fits.separated[failed].all() else "perfectly, or very nearly so,"
        cause = (
            f"Separation: in {describe(names, owners[failed])} the outcome is constant, or "
            f"the controls predict it {how} on some rows, so the {spec.estimator} has no estimate"
        )
        remedy = "Remove those controls, choose the estimator least_squares"
        notices.append(cluster_subsets.leave_out(spec, "separation", cause, remedy, "estimator"))
    return fits.coefficient, ~np.isin(owners, owners[failed])
