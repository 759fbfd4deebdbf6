"""The regression that `placebo` fits in each cluster."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.placebo import PlaceboSpec
from quantinfer.engine.data.messages import listing, quote
from quantinfer.engine.diagnostics import policies
from quantinfer.engine.diagnostics.clusters import cluster_labels
from quantinfer.engine.estimators.by_cluster.regressions import Regressions
from quantinfer.engine.estimators.inputs import with_subset_setting
from quantinfer.engine.formula import Design
from quantinfer.engine.formula.dimensions import is_nested
from quantinfer.engine.inference.few_clusters import cluster_subsets
from quantinfer.engine.methods.placebo.adoption import Adoption
from quantinfer.engine.methods.placebo.cohorts import Cohorts, by_cohort, companions_of
from quantinfer.engine.stats.groups import cluster_starts


class Model(NamedTuple):
    """The clusters' regressions, with the names of their columns."""

    regressions: Regressions
    terms: list[str]
    cohorts: Cohorts | None  # under staggered adoption
    warnings: list[Notice]


def cluster_model(spec: PlaceboSpec, design: Design, adoption: Adoption, limits: Limits) -> Model:
    """Build the regression that each cluster is fitted by: the paper's Examples 2.3 and 2.4.

    A cluster's own constant, and its slope on `post`, take the place of the treatment.
    """
    codes, names = cluster_labels(design)
    treated, timing = adoption.treated[codes], adoption.timing
    y, groups, post = design.y, design.groups, adoption.post
    cells = treated.astype(np.intp) + (0 if post is None else 2 * post)
    absorbed = cluster_subsets.determined_by(design, cells)
    if timing is not None:
        assert post is not None
        periods = timing.periods.codes
        limits.enforce("max_terms", len(timing.periods.names), "There are {} periods", "time")
        absorbed |= cluster_subsets.determined_by(design, periods) | cluster_subsets.determined_by(
            design, codes
        )
        if groups is not None and any(is_nested(each, groups) for each in (periods, codes)):
            groups = None
        if not spec.traits.binary:
            shifts = _period_effects(design, periods, post)[periods]
            y = y - shifts
            if design.setting is not None and spec.traits.censored:
                points = design.setting.censoring_points - shifts[:, None]
                design = replace(design, setting=design.setting._replace(auxiliary=points))
        post = timing.schedules[0, periods]
    own = {} if groups is not None else {"Intercept": np.ones(y.size)}
    if post is not None:
        own[adoption.post_name] = post.astype(float)
    controls = np.flatnonzero(~absorbed).tolist()
    twins = policies.interactions(design, treated, controls)
    controls = [column for column in controls if column not in twins]
    target = len(own) - 1
    if spec.target not in (None, adoption.treatment, spec.post):
        chosen = design.target_index(spec.target)
        chosen = twins.get(chosen, chosen)
        target = len(own) + controls.index(chosen) if chosen in controls else target
    terms = [*own, *(design.terms[column] for column in controls)]

    x, notices = design.x[:, controls], []
    level = terms[target] == "Intercept"
    if level and controls and spec.center_controls:
        x = x - np.average(x, axis=0, weights=design.weights)
    elif level and (far := (x > 0).all(axis=0) | (x < 0).all(axis=0)).any():
        message = (
            f"Clusters are compared where the controls are zero, which lies outside the range of "
            f"{listing([terms[1 + k] for k in np.flatnonzero(far)])}. That extrapolation costs "
            "power. Set `center_controls` to true to compare them at the controls' means."
        )
        notices.append(Notice(code="controls_far_from_zero", message=message))
    model = Regressions(
        x=np.column_stack([*own.values(), x]),
        y=y,
        weights=design.weights,
        groups=groups,
        intercept=groups is None,
        target=target,
        starts=cluster_starts(codes, len(names)),
        subsets=np.arange(len(names))[:, None],
    )
    model = with_subset_setting(design, model, terms)
    if timing is None:
        return Model(model, terms, None, notices)
    candidates = range(len(own), len(terms) if spec.corrections.share_schedules else 0)
    companions = companions_of(model, candidates, adoption)
    if exposed := [names[k] for k in np.flatnonzero(companions.exposed)]:
        message = (
            f"The clusters {listing(exposed)} are left out: they never have "
            f"{quote(adoption.post_name)}, but have other terms of the same policy, so they are no "
            "controls."
        )
        notices.append(Notice(code="exposed_controls", message=message))
    model, cohorts = by_cohort(model, len(own) - 1, adoption, companions, limits)
    return Model(model, terms, cohorts if timing.staggered or exposed else None, notices)


def _period_effects(design: Design, periods: np.ndarray, on: np.ndarray) -> np.ndarray:
    """Return the period effects of a least squares fit on clusters, periods and the policy.

    Taking them out keeps them from a cluster's quantiles, and from its change over time where it
    misses some periods.
    """
    rows, ones = np.arange(on.size), np.ones(on.size)
    members = sparse.csr_array((ones, (cluster_labels(design)[0], rows)))
    x = sparse.hstack([sparse.csr_array((ones, (rows, periods))), on[:, None].astype(float)])
    y, sums = design.y - np.median(design.y), members @ x
    means = sparse.diags_array(1 / members.sum(axis=1)) @ sums
    products = (x.T @ x - sums.T @ means).toarray()
    return np.linalg.lstsq(products, x.T @ y - means.T @ (members @ y), rcond=1e-11)[0][:-1]
