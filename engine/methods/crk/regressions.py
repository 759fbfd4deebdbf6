"""Sets up and checks the regressions of `crk`, for a stack of samples. A job is a stack of one.

Whatever reads the rows does so for the whole stack at once. Each sample's choices follow from that.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.crk import CrkSpec
from quantinfer.engine.data.messages import quote
from quantinfer.engine.diagnostics.clusters import cluster_labels, cluster_values
from quantinfer.engine.estimators.by_cluster.joined import Joined, joinable
from quantinfer.engine.estimators.by_cluster.least_squares import independent_columns
from quantinfer.engine.estimators.by_cluster.regressions import Regressions
from quantinfer.engine.estimators.inputs import subset_faults, with_subset_setting
from quantinfer.engine.formula import Design
from quantinfer.engine.formula.arms import Coding
from quantinfer.engine.inference.few_clusters import cluster_subsets
from quantinfer.engine.inference.few_clusters.cluster_subsets import Estimation
from quantinfer.engine.jobs.protocol import Refusals
from quantinfer.engine.methods.crk.model import model_of, without_bias
from quantinfer.engine.methods.crk.subsets import subsets_of, usable_subsets
from quantinfer.engine.stats.groups import cluster_starts


class _Draft(NamedTuple):
    """One sample's regressions, before they are checked."""

    design: Design
    model: Regressions
    terms: list[str]
    names: list[str]  # of the clusters
    notices: list[Notice]


def regressions(
    spec: CrkSpec, designs: Mapping[int, Design], refused: Refusals
) -> dict[int, Estimation]:
    """Set up a regression in each cluster or pair, drop those with no estimate, and balance their
    arms.
    """
    drafts = refused.each(lambda unit: _draft(spec, designs[unit]), designs)
    found: dict[int, Estimation] = {}
    for units in joinable({unit: draft.model for unit, draft in drafts.items()}):
        found |= _checked(spec, {unit: drafts[unit] for unit in units}, refused)
    return found


def _draft(spec: CrkSpec, design: Design) -> _Draft:
    """Choose a sample's subsets, its regressors and the target among them."""
    codes, names = cluster_labels(design)
    subsets = subsets_of(spec, design, len(spec.quantiles))
    x, terms, target, notices = model_of(spec, design)
    groups = design.groups
    if groups is not None and spec.treatment is None and not cluster_values(design, groups)[1].size:
        # Effects that are constant within clusters are each regression's own intercept.
        x, terms, target = np.column_stack([np.ones(len(x)), x]), ["Intercept", *terms], target + 1
        groups = None
    intercept = groups is None and terms[0] == "Intercept"
    starts = cluster_starts(codes, len(names))
    model = Regressions(x, design.y, design.weights, groups, intercept, target, starts, subsets)
    return _Draft(design, with_subset_setting(design, model, terms), terms, names, notices)


def _checked(
    spec: CrkSpec, drafts: Mapping[int, _Draft], refused: Refusals
) -> dict[int, Estimation]:
    """Drop the subsets with no estimate from drafts that can be joined, and finish the rest."""
    joined = Joined([draft.model for draft in drafts.values()])
    kept = independent_columns(joined.model)
    if joined.model.setting is not None or not kept[:, joined.model.target].all():
        own = dict(zip(drafts, joined.own_subsets, strict=True))
        left = refused.each(lambda unit: _identified(spec, drafts[unit], kept[own[unit]]), drafts)
        if not left:
            return {}
        drafts = {unit: draft for unit, (draft, _) in left.items()}
        joined = Joined([draft.model for draft in drafts.values()])
        kept = np.concatenate([columns for _, columns in left.values()])
    return dict(zip(drafts, _estimations(spec, list(drafts.values()), joined, kept), strict=True))


def _identified(spec: CrkSpec, draft: _Draft, kept: np.ndarray) -> tuple[_Draft, np.ndarray]:
    """Return a draft without the subsets that give no estimate, and the others' `kept` columns."""
    _, model, terms, names, notices = draft
    if np.count_nonzero(failed := ~kept[:, model.target]):
        fault = _unidentified(spec, terms[model.target], bool(failed.all()))
        usable, dropped = usable_subsets(spec, model.subsets, failed, names, fault)
        model, kept, notices = model.chosen(usable), kept[usable], notices + dropped
    failed, fault, weak = subset_faults(model)
    usable, dropped = usable_subsets(spec, model.subsets, failed, names, fault)
    return draft._replace(model=model.chosen(usable), notices=notices + dropped + weak), kept[
        usable
    ]


def _estimations(
    spec: CrkSpec, drafts: Sequence[_Draft], joined: Joined, kept: np.ndarray
) -> list[Estimation]:
    """Balance the arms of drafts whose subsets all give an estimate, and collect the warnings."""
    designs, _, terms, names, notices = zip(*drafts, strict=True)
    models, holds, biased = zip(*without_bias(spec, designs, joined), strict=True)
    few = cluster_subsets.regression_notices(joined, kept, terms, names, spec.quantiles, holds)
    lowest, highest = joined.extremes
    spans, n_obs = (highest - lowest).tolist(), joined.rows_in_use().tolist()
    return [
        Estimation(
            estimator=spec.estimator,
            model=model,
            subsets=model.subsets,
            names=names[k],
            term=terms[k][model.target],
            quantiles=spec.quantiles,
            n_obs=n_obs[k],
            scale=cluster_subsets.effect_scale(model.y, spans[k]),
            warnings=[*designs[k].warnings, *notices[k], *biased[k], *few[k]],
            coding=coding_of(spec, designs[k], terms[k][model.target]),
        )
        for k, model in enumerate(models)
    ]


def coding_of(spec: CrkSpec, design: Design, term: str) -> Coding:
    """Say which rows are treated, and the factors' reference levels. `term` is the target."""
    reweighted = spec.traits.reweights_arms and term in design.terms
    return design.coding(design.terms.index(term) if reweighted else None)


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
