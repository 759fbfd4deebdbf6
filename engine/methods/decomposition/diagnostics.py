"""What the two groups show before any resample: their overlap, sizes, clusters and ties."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.decomposition import DecompositionSpec
from quantinfer.engine.data.messages import count, listing, quote, warn_at
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.diagnostics.arms import check_tails, check_weights
from quantinfer.engine.estimators.rif.checks import density_warnings
from quantinfer.engine.formula import Design
from quantinfer.engine.inference.measures import Summaries, check_tails_of_measures
from quantinfer.engine.inference.pvalues import tail_count
from quantinfer.engine.methods.decomposition.groups import Group
from quantinfer.engine.methods.decomposition.reweighting import Odds
from quantinfer.engine.stats.least_squares import Within
from quantinfer.engine.stats.quantiles import effective_rows

_REMEDY = "Merge rare levels, leave such rows out with `where`, or try the other `reference`"
# The correlation of a cluster's rows that effective numbers assume, as in the other methods.
_CORRELATION = 0.2


class Information(NamedTuple):
    """How many independent units the effects rest on."""

    # The effective number (Σv)² / Σv², where v is a cluster's, or a row's, part of the variance.
    units: float
    # The mean share of its group's weight that a unit holds, with the units weighted by v.
    leverage: float


def information(reference: Group, other: Group, odds: Odds, n_units: int) -> Information:
    """Count the units behind the gap between the other group and the reweighted reference."""
    variances, leverages = np.zeros((2, n_units))
    for group, factors in ((reference, odds.factors(reference)), (other, 1.0)):
        weights = group.weights * factors
        shares = weights / max(weights.sum(), np.finfo(float).tiny)
        totals = np.bincount(group.units, shares, n_units)
        own = _CORRELATION * totals**2
        own += (1 - _CORRELATION) * np.bincount(group.units, shares**2, n_units)
        variances += own
        leverages += own * totals
    return Information(float(effective_rows(variances)), float(leverages.sum() / variances.sum()))


def check_overlap(
    spec: DecompositionSpec, design: Design, reference: Group, other: Group, odds: Odds
) -> list[Notice]:
    """Refuse covariates for which the reference group gives no counterfactual, and warn if few of
    its rows are like the other group's.

    A regression can reach beyond the reference group's covariates, and reweighting cannot.
    """
    ours, theirs = quote(reference.name), quote(other.name)
    unmatched = int(np.count_nonzero(np.isinf(odds.other)[other.cells]))
    identified = Within(reference.x.T[None], reference.masses(reference.weights[None])).identified[
        0
    ]
    lost = [design.terms[j] for j in np.flatnonzero(~identified[1:]) + 1]
    if lost:
        message = (
            f"The groups do not overlap: within {ours}, {listing(lost)} cannot be told from the "
            f"other terms, as when a level occurs only in {theirs}. {_REMEDY}."
        )
        raise InputError("no_overlap", message, "formula")
    if unmatched and spec.estimator == "reweighted":
        message = (
            f"The groups do not overlap: for {count(unmatched, 'row')} of {theirs}, the covariates "
            f"say for certain which group it is, so no row of {ours} is like it. {_REMEDY}."
        )
        raise InputError("no_overlap", message, "formula")
    share = reweighted_rows(reference, odds) / effective_rows(reference.weights)
    if unmatched:
        fault = f"for {count(unmatched, 'row')} of {theirs}, no row of {ours} has like covariates"
    elif share < rules.OVERLAP:
        fault = f"reweighted to be like {theirs}, {ours} keeps {share:.1%} of its effective rows"
    else:
        return []
    consequence = "is erratic, and its intervals are too narrow"
    if spec.estimator != "reweighted":
        consequence = "rests on the linear model, where few rows can check it"
    message = f"The groups overlap poorly: {fault}. The counterfactual {consequence}. {_REMEDY}."
    return [Notice(code="poor_overlap", message=message)]


def reweighted_rows(reference: Group, odds: Odds) -> float:
    """Return the effective number of the reference group's rows, once they are reweighted."""
    return float(effective_rows(reference.weights * odds.factors(reference)))


def check_sizes(
    spec: DecompositionSpec,
    design: Design,
    reference: Group,
    other: Group,
    odds: Odds,
    wanted: Summaries,
) -> list[Notice]:
    """Warn of too few clusters, rows or draws."""
    notices = _check_clusters(design, reference, other, odds) + check_weights(design)
    sizes = {group.name: float(effective_rows(group.weights)) for group in (reference, other)}
    if spec.estimator == "reweighted":
        sizes[reference.name] = min(sizes[reference.name], reweighted_rows(reference, odds))
    name = min(sizes, key=sizes.__getitem__)
    what = f"The group {quote(name)}, allowing for any weights,"
    notices += check_tails(what, sizes[name], wanted.levels)
    if tail_count(spec.draws + 1, spec.alpha) == 0:
        message = (
            f"With {spec.draws} draws the smallest p-value is {1 / (spec.draws + 1):.3g}, so no "
            f"test can reject at {spec.alpha:g}, and there are no intervals. Use more draws."
        )
        notices.append(Notice(code="level_unreachable", message=message))
    return notices


def _check_clusters(design: Design, reference: Group, other: Group, odds: Odds) -> list[Notice]:
    """Warn if the clusters are few, in all or in a group, or very unequal."""
    if design.n_clusters is None:
        return []
    fewest, name = min((np.unique(group.units).size, group.name) for group in (reference, other))
    effective = information(reference, other, odds, design.n_clusters).units
    if design.n_clusters < rules.MANY_CLUSTERS:
        code, fault = "few_clusters", f"There are only {design.n_clusters} clusters"
    elif fewest < rules.CLUSTERS_IN_EACH_ARM:
        code, fault = "few_treated_clusters", f"The group {quote(name)} has only {fewest} clusters"
    elif effective < rules.EFFECTIVE_CLUSTERS:
        code, fault = "unequal_clusters", f"The effective number of clusters is {effective:.0f}"
    else:
        return []
    message = (
        f"{fault}. Intervals and tests allow for that by their degrees of freedom, but only "
        "roughly. `check` measures how often this test errs."
    )
    return [Notice(code=code, message=message)]


def check_outcome(
    spec: DecompositionSpec, groups: Sequence[Group], bandwidths: list[float], wanted: Summaries
) -> list[Notice]:
    """Warn of ties at the quantiles, of a density that `rif` cannot estimate, and of long tails."""
    notices, levels = [], wanted.levels
    for group in groups:
        notices += check_tails_of_measures(group.y, group.weights, wanted)
    if spec.estimator == "rif":
        for group, width in zip(groups, bandwidths, strict=True):
            notices += density_warnings(group.y, group.weights, width, levels)
    holds = spec.estimator == "reweighted"
    consequence = "which a linear model cannot follow, so the split can be wrong"
    if holds:
        consequence = "and an effect shows only if it moves the quantile by a whole step"
    text = (
        f"many rows share one value of the outcome. The quantile moves in steps, {consequence}. "
        "Set `jitter` if the outcome is rounded."
    )
    tied = np.any([_tied(group, levels) for group in groups], axis=0)
    found = warn_at("tied_outcome", text, levels, tied)
    notices += [notice.model_copy(update={"level_holds": holds}) for notice in found]
    # One warning of each kind is enough.
    return list({notice.code: notice for notice in reversed(notices)}.values())


def _tied(group: Group, levels: list[float]) -> np.ndarray:
    """Mark the levels at which enough of a group's rows share its quantile to disturb inference."""
    values = Summaries(levels, [], False).of_sorted(group.y, group.weights[None])[0]
    ties = group.y.searchsorted(values, "right") - group.y.searchsorted(values)
    return rules.ties_matter(ties, group.y.size, np.array(levels))
