"""Checks a `placebo` job and sets up each cluster's regression.

Least squares, probit and logit are fitted here, in NumPy, because fitting them is the check: it
is what finds a coefficient that is not identified, or an outcome that is separated.
"""

from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.placebo import PlaceboSpec
from quantinfer.engine.data import Table
from quantinfer.engine.data.messages import listing, quote
from quantinfer.engine.estimators.binary import fit_binary
from quantinfer.engine.estimators.least_squares import least_squares
from quantinfer.engine.estimators.regressions import Regressions, cluster_starts
from quantinfer.engine.formula import Design, Sample, build_design
from quantinfer.engine.inference.few_clusters import pieces as shared
from quantinfer.engine.inference.few_clusters.pieces import Estimation, describe
from quantinfer.engine.inference.few_clusters.supplied import supplied_curves, supplied_rows
from quantinfer.engine.inference.randomness import uniforms
from quantinfer.engine.inference.restrictions import per_quantile
from quantinfer.engine.methods.placebo import assignments

BINARY = ("probit", "logit")


class Inputs(NamedTuple):
    spec: PlaceboSpec
    estimation: Estimation
    null: np.ndarray
    sizes: assignments.PlaceboSizes
    regressions: Regressions | None  # for the comparisons that pool clusters
    pairs: np.ndarray | None  # for Canay, Romano and Shaikh: treated and control, as in `names`


def build(spec: PlaceboSpec, table: Table | None, limits: Limits) -> Inputs:
    labels = {} if spec.pair is None else {"pair": spec.pair}
    sample: Sample
    if spec.estimator == "supplied":
        sample = supplied_rows(spec, table, limits, labels, spec.treatment)
    else:
        sample = build_design(
            spec,
            table,
            limits,
            labels=labels,
            numbers={} if spec.post is None else {"post": spec.post},
            treatment=spec.treatment,
            absorb=spec.post is not None and spec.estimator not in BINARY,
        )
    everyone = shared.treated_clusters(sample, spec.treatment)
    regressions = None
    if isinstance(sample, Design):
        estimation, regressions = _from_rows(spec, sample)
    else:
        estimation = _supplied(spec, sample, limits)
    clusters = estimation.pieces[:, 0]
    treated = everyone[clusters]
    shared.require_both_sides(treated)

    adjusted, notices = _adjustment(spec, treated)
    estimation = estimation._replace(warnings=[*estimation.warnings, *notices])
    sizes = assignments.size_test(spec, treated, estimation.n_quantiles, adjusted)
    pairs = None
    if "canay_romano_shaikh" in spec.comparisons:
        pairs = _pairs(spec, sample, everyone, clusters)
    null = per_quantile(spec.null, estimation.n_quantiles, "null")
    return Inputs(spec, estimation, null, sizes, regressions if spec.comparisons else None, pairs)


def _adjustment(spec: PlaceboSpec, treated: np.ndarray) -> tuple[bool, list[Notice]]:
    n_treated, n_control = int(treated.sum()), int((~treated).sum())
    wanted = n_treated != n_control if spec.adjust is None else spec.adjust
    if min(n_treated, n_control) >= 2:
        return wanted, []
    cause = (
        f"needs two clusters on each side, and there are {n_treated} treated and "
        f"{n_control} control"
    )
    if "ibragimov_muller" in spec.comparisons:
        message = f"The Ibragimov-Müller test {cause}. Remove it from `comparisons`."
        raise InputError("too_few_clusters", message, "comparisons")
    if spec.adjust:
        message = f"The adjustment for unequal variances {cause}. Set `adjust` to false."
        raise InputError("too_few_clusters", message, "adjust")
    message = (
        f"The adjustment for unequal variances {cause}. The test is unadjusted, which is valid "
        "only if all clusters' estimates are equally precise."
    )
    return False, [Notice(code="adjustment_unavailable", message=message)] if wanted else []


def _pairs(
    spec: PlaceboSpec, sample: Sample, everyone: np.ndarray, clusters: np.ndarray
) -> np.ndarray:
    treated, control = clusters[everyone[clusters]], clusters[~everyone[clusters]]
    if spec.pair is not None:
        pairs = shared.fixed_pairs(sample, everyone)
        pairs = pairs[np.isin(pairs, clusters).all(axis=1)]
        if len(pairs):
            return pairs
    elif treated.size == control.size:
        assert spec.seed is not None
        order = np.argsort(uniforms(spec.seed, "pairs", 0, 1, control.size)[0])
        return np.column_stack([treated, control[order]])
    message = (
        f"The Canay-Romano-Shaikh test pairs every treated cluster with a control, and there are "
        f"{treated.size} treated and {control.size} control. Remove it from `comparisons`."
    )
    raise InputError("invalid_pairs", message, "comparisons")


def _supplied(spec: PlaceboSpec, sample: Sample, limits: Limits) -> Estimation:
    codes, names = shared.cluster_labels(sample)
    pieces = np.arange(len(names))[:, None]
    curves = supplied_curves(spec, sample, codes, pieces, names, limits)
    usable, warnings = curves.complete, [*sample.warnings, *curves.warnings]
    if not usable.all():
        cause = f"Estimates are missing for {describe(names, pieces[~usable])}"
        warnings.append(shared.leave_out(spec, "missing_estimates", cause, "Supply them"))
    values = curves.values[usable]
    return Estimation(
        "supplied",
        values,
        pieces[usable],
        names,
        spec.treatment,
        curves.quantiles,
        None,
        0.0,
        warnings,
    )


def _from_rows(spec: PlaceboSpec, design: Design) -> tuple[Estimation, Regressions]:
    names = shared.cluster_labels(design)[1]
    model, terms, notices = _model(spec, design)
    kept, values = least_squares(model)
    usable = kept[:, model.target]
    if not usable.all():
        cause = (
            f"The coefficient of {quote(terms[model.target])} is not identified in "
            f"{describe(names, model.pieces[~usable])}"
        )
        remedy = _identifying_remedy(model, terms, ~usable)
        if not usable.any():
            raise InputError("unidentified_target", f"{cause}. {remedy}.", "formula")
        notices.append(shared.leave_out(spec, "unidentified_target", cause, remedy))
    model = model.chosen(usable)
    kept, values = kept[usable], values[usable]
    if spec.estimator in BINARY:
        values, usable = _binary(spec, model, names, notices)
        model, kept, values = (
            model.chosen(usable),
            kept[usable],
            values[usable],
        )

    quantiles = spec.quantiles if spec.by_quantile else []
    notices += shared.regression_notices(model, kept, terms, names, quantiles)
    level = terms[model.target] == "Intercept"
    estimation = Estimation(
        estimator=spec.estimator if quantiles else "supplied",
        model=model if quantiles else values[:, None],
        pieces=model.pieces,
        names=names,
        term=spec.treatment if level else f"{spec.treatment}:{terms[model.target]}",
        quantiles=quantiles,
        n_obs=int(model.lengths.sum()),
        scale=shared.effect_scale(model.y, model.x[:, model.target]),
        warnings=[*design.warnings, *notices],
    )
    return estimation, model


def _identifying_remedy(model: Regressions, terms: list[str], failed: np.ndarray) -> str:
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


def _model(spec: PlaceboSpec, design: Design) -> tuple[Regressions, list[str], list[Notice]]:
    """Examples 2.3 and 2.4: a cluster's own constant, and slope on `post`, absorb the treatment."""
    assert design.treated is not None
    cells = design.treated.astype(np.intp)
    own = {} if design.groups is not None else {"Intercept": np.ones(cells.size)}
    if spec.post is not None:
        post = design.numbers["post"]
        if not ((post == 0) | (post == 1)).all():
            message = f"The column {spec.post} must be 1 after the intervention and 0 before it."
            raise InputError("invalid_post", message, "post")
        if spec.post in design.terms:
            # Raises if period effects took part of its place when collinear terms were removed.
            design.term_index(spec.post, "formula")
        own[spec.post], cells = post, cells + 2 * post.astype(np.intp)
    controls = np.flatnonzero(~shared.determined_by(design, cells)).tolist()
    twins = _treatment_interactions(design, controls)
    controls = [column for column in controls if column not in twins]
    target = len(own) - 1
    if spec.target not in (None, spec.treatment, spec.post):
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
    codes, names = shared.cluster_labels(design)
    model = Regressions(
        x=np.column_stack([*own.values(), x]),
        y=design.y,
        weights=design.weights,
        groups=design.groups,
        intercept=design.groups is None,
        target=target,
        starts=cluster_starts(codes, len(names)),
        pieces=np.arange(len(names))[:, None],
    )
    return model, terms, notices


def _treatment_interactions(design: Design, controls: list[int]) -> dict[int, int]:
    """Map each product of the treatment and a control to that control, whose slope absorbs it."""
    assert design.treated is not None
    twins: dict[int, int] = {}
    for side in (design.treated, ~design.treated):
        outside = np.count_nonzero(design.x[~side], axis=0) > 0
        for product in (column for column in controls if not outside[column]):
            same = (design.x[side] == design.x[side, product, None]).all(axis=0) & outside
            twins.update((product, column) for column in controls if same[column])
    return twins


def _binary(
    spec: PlaceboSpec, model: Regressions, names: list[str], notices: list[Notice]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients and which of them exist, and add a notice of any that do not."""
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
            f"Separation: in {describe(names, model.pieces[failed])} the outcome is constant, or "
            f"the controls predict it {how} on some rows, so the {spec.estimator} has no estimate"
        )
        remedy = "Remove those controls, choose the estimator least_squares"
        notices.append(shared.leave_out(spec, "separation", cause, remedy, "estimator"))
    return fits.coefficient, ~failed
