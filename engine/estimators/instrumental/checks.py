"""Whether instruments identify the endogenous term, and how strongly."""

from dataclasses import replace

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.estimators import EstimatorSpec, FirstStage
from quantinfer.api_schemas.specs.few_clusters import FewClustersSpec
from quantinfer.engine.data.messages import listing, quote
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.estimators.by_cluster.regressions import Regressions
from quantinfer.engine.estimators.instrumental.first_stage import first_stages
from quantinfer.engine.estimators.protocol import Checks, Overhead, SubsetCheck
from quantinfer.engine.estimators.samples import Samples, resamples
from quantinfer.engine.formula import Design
from quantinfer.engine.formula.collinearity import redundant_columns
from quantinfer.engine.stats import two_way
from quantinfer.engine.stats.influence import ClusterSums
from quantinfer.engine.stats.least_squares import Within
from quantinfer.engine.stats.partialling import constant_of

ROBUST_REMEDY = (
    "Use `weak_instrument_set` in the details, or the test weak_instrument_wald of the method fit, "
    "which hold however weak the instruments are."
)
NO_ESTIMATE = (
    "irrelevant_instruments",
    "The instruments do not vary, or do not move the endogenous term, in",
    "If they are assigned to whole clusters, use crk with them as `treatment`, or subsampling",
)


def with_instruments(spec: EstimatorSpec, design: Design) -> Design:
    """Drop instruments that the controls span, and refuse if the rest do not move the endogenous
    term.
    """
    if (setting := design.setting) is None:
        message = "The estimator instrumental needs instruments in the formula: y ~ x | d ~ z."
        raise InputError("invalid_spec", message, "formula")
    assert setting.term is not None
    if spec.grid is not None and isinstance(spec, FewClustersSpec):
        message = (
            "A grid would round and cut off each cluster's estimate, which this test can read as "
            "an effect. Leave `grid` out, or use fit or subsampling."
        )
        raise InputError("invalid_spec", message, "grid")
    term = setting.term
    column, p = design.term_index(term, "formula"), len(design.terms)
    x = np.column_stack([design.x, setting.instruments])
    constant = design.groups is not None or design.terms[0] == "Intercept"
    skipped = {column, 0} if design.terms[0] == "Intercept" else {column}
    order = [j for j in range(x.shape[1]) if j not in skipped]
    idle = [j - p for j in redundant_columns(x, order, design.groups, constant) if j >= p]
    if idle:
        cause = (
            f"{listing([setting.names[j] for j in idle])} cannot serve as an instrument: it is "
            "constant, or collinear with the controls, fixed effects or other instruments."
        )
        if len(idle) == len(setting.names):
            message = f"{cause} An instrument must vary apart from those, and not be a control."
            raise InputError("irrelevant_instruments", message, "formula")
        design.warnings.append(
            Notice(code="instruments_removed", message=f"{cause} It is left out.")
        )
        names = [name for j, name in enumerate(setting.names) if j not in idle]
        setting = setting._replace(
            auxiliary=np.delete(setting.instruments, idle, axis=1), names=names
        )
    design = replace(design, setting=setting)
    if design.n_parameters + len(setting.names) > design.y.size:
        message = "There are more instruments and terms than rows. Use fewer, or add data."
        raise InputError("too_few_rows", message, "formula")
    if not first_stage_strengths(resamples(design))[0]:
        message = (
            f"Given the controls, {listing(setting.names)} does not move {quote(term)} at "
            "all, so its effect is not identified. Choose other instruments."
        )
        raise InputError("irrelevant_instruments", message, "formula")
    return design


def reduced_form(design: Design) -> Design:
    """Return the design with the instruments, last among the reported terms, for the endogenous
    term.
    """
    setting, shown = design.setting, design.n_reported
    assert setting is not None
    own = [j for j in range(shown) if design.terms[j] != setting.term]
    x = np.column_stack([design.x[:, own], setting.instruments, design.x[:, shown:]])
    terms = [design.terms[j] for j in own] + setting.names
    return replace(
        design, x=x, terms=terms + design.terms[shown:], n_reported=len(terms), factors=[]
    )


def second_stage(design: Design) -> Design:
    """Return the design with the endogenous term replaced by its lone instrument, or their fit of
    it.
    """
    samples, x = resamples(design), design.x.copy()
    lone = samples.instruments.shape[1] == 1 and constant_of(design) is not None
    x[:, samples.column] = samples.instruments[0, 0] if lone else first_stages(samples).phi[0]
    return replace(design, x=x)


def first_stage_of(design: Design) -> FirstStage:
    """Return the first stage's partial R² and F statistic.

    The statistic is the effective one of Montiel Olea and Pflueger (2013), which allows for
    clusters.
    """
    assert design.setting is not None
    samples, names = resamples(design), design.setting.names
    stage, weights = first_stages(samples), samples.weights
    net = Within(samples.others, weights, samples.groups, samples.n_groups).fit(samples.instruments)
    basis = Within(net.residuals, weights)
    errors = basis.shares * (stage.net[:, 1] - stage.net[:, 2])
    sums = ClusterSums(reduced_form(design), True, slice(-len(names), None))(
        basis.basis[0] * errors
    )
    whole, explained = stage.spreads[0] ** 2
    noise = float(np.sum(two_way.covariance_root(sums) ** 2))
    return FirstStage(
        term=str(design.setting.term),
        instruments=names,
        f_statistic=float(explained / max(noise, 1e-20 * explained)),
        partial_r_squared=float(min(explained / whole, 1)),
    )


def check_strength(design: Design) -> list[Notice]:
    """Warn if the first-stage F statistic on all the rows is too low."""
    found = first_stage_of(design)
    if (found.f_statistic or 0) >= rules.FIRST_STAGE_F:
        return []
    message = (
        f"The instruments are weak: the first stage's F statistic is {found.f_statistic:.3g}, "
        f"below {rules.FIRST_STAGE_F:g}. The estimates lean toward the ordinary fit, and their "
        f"intervals and tests can be far off. {ROBUST_REMEDY}"
    )
    return [Notice(code="weak_instruments", message=message)]


def for_pooled_fit(spec: EstimatorSpec, design: Design) -> tuple[Design, Design]:
    """Warn of weak instruments. The leverage design is that of the second stage."""
    design.warnings.extend(check_strength(design))
    return design, second_stage(design)


def for_subsets(design: Design, model: Regressions, terms: list[str]) -> Regressions:
    """Point the clusters' regressions at the endogenous term, which must vary within clusters."""
    assert model.setting is not None
    if (term := str(model.setting.term)) not in terms:
        message = (
            f"The endogenous term {quote(term)} does not vary within clusters, so no cluster can "
            "instrument it alone. Use subsampling."
        )
        raise InputError("unidentified_target", message, "formula")
    return model._replace(column=terms.index(term))


def first_stage_strengths(samples: Samples) -> np.ndarray:
    """Return each sample's first-stage F statistic, or zero if its instruments are irrelevant."""
    return first_stages(samples).f


def subset_notices(strengths: np.ndarray) -> list[Notice]:
    """Warn if the typical cluster's first-stage F statistic is too low."""
    if not strengths.size or (typical := np.median(strengths)) >= rules.FIRST_STAGE_F_IN_CLUSTER:
        return []
    message = (
        f"In a typical cluster the first stage's F statistic is only {typical:.3g}. Every "
        "cluster's estimate then leans toward the ordinary fit, which the test can read as an "
        "effect. Pool the clusters with subsampling or fit, if they are many."
    )
    return [Notice(code="weak_instruments", message=message)]


CHECKS = Checks(
    with_instruments,
    Overhead(job=5e-3, quantile=2e-3, cells=3.0),
    for_pooled_fit,
    for_subsets,
    SubsetCheck(first_stage_strengths, NO_ESTIMATE, subset_notices),
)
