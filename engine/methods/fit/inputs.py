"""The inputs of `fit`, and the choice of its standard errors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.fit import FitSpec, StandardErrors
from quantinfer.engine.data import Table
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.diagnostics.arms import check_arms, check_weights
from quantinfer.engine.diagnostics.clusters import (
    check_effects,
    check_influence,
    check_many_clusters,
    check_rank_clusters,
)
from quantinfer.engine.diagnostics.densities import check_scores, shape_fault, size_fault
from quantinfer.engine.diagnostics.diagnosis import Diagnosis, diagnose
from quantinfer.engine.diagnostics.identification import check_staggering
from quantinfer.engine.diagnostics.panels import check_halves
from quantinfer.engine.diagnostics.ties import check_jitter
from quantinfer.engine.estimators.inputs import biased_by_small_effects, pooled_design
from quantinfer.engine.formula import Design
from quantinfer.engine.formula.arms import Coding
from quantinfer.engine.formula.points import Points, points_of
from quantinfer.engine.inference.measures import check_regressed_measures
from quantinfer.engine.inference.relative import ControlGroup, control_group
from quantinfer.engine.inference.restrictions import LinearHypothesis, hypothesis_of
from quantinfer.engine.inference.shared_draws import SharedUnits
from quantinfer.engine.stats.densities import bandwidths, kernel_scales, shrink_to_unit_interval
from quantinfer.engine.stats.partialling import Partialled, effect_sets


class Inputs(NamedTuple):
    """A `fit` job, checked against its data, with its kind of standard error settled."""

    spec: FitSpec
    design: Design
    standard_errors: StandardErrors
    hypothesis: LinearHypothesis
    contrasts: LinearHypothesis
    warnings: list[Notice]
    points: Points | None
    # Whose leverage an estimator's scores are corrected for; see `pooled_design`.
    leverage_design: Design
    control: ControlGroup | None  # with `relative`
    df: float = np.nan  # of a sandwich
    inverts_controls: bool = True  # or, under rank inversion, leaves them to a sandwich
    shared: SharedUnits | None = None  # in a family whose subgroups share clusters

    @property
    def clustered(self) -> bool:
        """Whether the standard errors allow for the clusters."""
        return self.standard_errors in ("cluster", "rank") and self.design.clusters is not None

    @property
    def summed(self) -> bool:
        """Whether covariances are those of observed scores, and not of their known law."""
        return self.clustered or not self.spec.ordinary

    @property
    def scored_design(self) -> Design:
        """The design by whose clusters scores are summed: it has none if the errors ignore them."""
        if self.clustered:
            return self.leverage_design
        return replace(self.leverage_design, clusters=None, labels={})

    @property
    def compares_quantiles(self) -> bool:
        """Whether the test needs the covariance across quantiles."""
        return self.spec.hypothesis != "no_effect" or self.hypothesis.across

    @property
    def gives_scores(self) -> bool:
        """Whether its family needs the clusters' scores, to compare it with other subgroups."""
        return self.shared is not None and self.clustered and not self.design.two_way

    @property
    def coding(self) -> Coding:
        """Which rows are treated, and the factors' reference levels."""
        return self.design.coding()


def build(spec: FitSpec, table: Table | None, limits: Limits) -> Inputs:
    """Check a `fit` spec against its data, choose its standard errors, and collect its warnings.

    By default, a sandwich gives way to rank inversion where its density estimate would be poor.
    """
    unclustered: StandardErrors = "nid" if spec.ordinary else "kernel"
    kind = spec.standard_errors or (unclustered if spec.cluster is None else "cluster")
    if kind == "cluster" and spec.cluster is None:
        message = "Clustered standard errors need `cluster`, the column of cluster ids."
        raise InputError("invalid_spec", message, "cluster")
    design, leverage_design = pooled_design(spec, table, limits)
    points = points_of(spec, design, table, limits)
    hypothesis = hypothesis_of(spec, design)
    tested, contrasts = hypothesis.tested, hypothesis.contrasts(design.terms)
    warnings = design.warnings + check_staggering(design, tested) + check_jitter(design, tested)
    warnings += check_regressed_measures(spec, design)
    given = points, leverage_design, control_group(spec, design, hypothesis)
    if kind == "none":
        return Inputs(spec, design, kind, hypothesis, contrasts, warnings, *given)
    if kind == "rank" and hypothesis.across:
        message = (
            "A contrast across quantiles needs their covariance, and rank gives none. Leave "
            "standard_errors out, or use wild_bootstrap."
        )
        raise InputError("invalid_spec", message, "standard_errors")

    diagnosis = diagnose(leverage_design, tested, spec.quantiles)
    across = spec.hypothesis != "no_effect" or hypothesis.across
    if not spec.ordinary:
        warnings += check_scores(spec, design, diagnosis)
    elif kind != "rank" and (fault := _density_fault(spec, design, diagnosis, kind)):
        if (
            spec.standard_errors is None
            and spec.corrections.rank_when_density_is_poor
            and not across
        ):
            kind = "rank"
        else:
            remedy = (
                f"Use wild_bootstrap with the same hypothesis and {_tested_in_words(spec)}"
                if across
                else 'Set standard_errors to "rank"'
            )
            message = (
                f"The standard errors {kind} rest on an estimate of the outcome's density, which "
                f"is poor here: {fault}. {remedy}, which needs none."
            )
            warnings.append(Notice(code="poor_density", message=message))
    _check_size(spec, design, kind, len(hypothesis.names))
    warnings += check_weights(design)
    flat = not np.ptp(hypothesis.values, axis=0).any()
    if biased_by_small_effects(spec):
        warnings += check_effects(diagnosis, kind == "rank" and flat)
    # Where the data are too few, a rank interval has no end, and a result says so.
    if kind != "rank" or spec.joint_test:
        warnings += check_arms(leverage_design, tested, spec.quantiles)
    warnings += check_influence(diagnosis, spec.ordinary)
    if kind == "rank":
        warnings += check_rank_clusters(design, tested, diagnosis)
    elif kind == "cluster":
        warnings += check_many_clusters(leverage_design, tested, diagnosis)
    elif spec.cluster is not None:
        message = (
            f"The standard errors {kind} treat the rows as independent and ignore {spec.cluster}. "
            f"Leave standard_errors out, or use {spec.resampled_by}."
        )
        warnings.append(Notice(code="clusters_ignored", message=message))
    effective, uneven = check_halves(spec, leverage_design, tested, diagnosis)
    warnings += uneven
    df: float = design.y.size - design.n_parameters
    if kind in ("cluster", "rank") and design.n_clusters:
        df = design.n_clusters - 1
        if spec.corrections.effective_df and not spec.ordinary:
            df = float(np.clip(effective - 1, 1, df))
    spared = _check_controls(spec, design, tested) if kind == "rank" else []
    warnings += spared
    return Inputs(spec, design, kind, hypothesis, contrasts, warnings, *given, df, not spared)


def _check_controls(spec: FitSpec, design: Design, tested: list[int]) -> list[Notice]:
    """Say that the controls keep a sandwich's errors, if rank inversion is only the default and
    would take long for them all.

    Each end of an interval is a fit of m terms to n rows, which takes about m (n + m²) operations.
    """
    controls = set(effect_sets(design, tested)[1]) - set(tested)
    n_terms, intervals = len(design.terms), len(spec.quantiles) * (len(controls) + 1)
    operations = intervals * n_terms * (design.y.size + n_terms**2)
    if spec.standard_errors or not controls or operations < rules.OPERATIONS_TO_INVERT_CONTROLS:
        return []
    message = (
        "The model is large, so only the tested terms have rank intervals. The other terms' errors "
        "come from a sandwich, whose density estimate is rough here. For rank intervals of them "
        'all, set standard_errors to "rank".'
    )
    return [Notice(code="controls_not_inverted", message=message)]


def _tested_in_words(spec: FitSpec) -> str:
    """Name what the spec tests, for a message."""
    return "restrictions" if spec.target is None else f'the target "{spec.target}"'


def _check_size(spec: FitSpec, design: Design, kind: str, rank: int) -> None:
    """Refuse a joint test that is one-sided, or that has as many equations as clusters or rows."""
    if rank > 1 and spec.alternative != "two_sided":
        message = "fit tests several restrictions on both sides only. For one, use wild_bootstrap."
        raise InputError("invalid_spec", message, "alternative")
    across = {"constant_effect": len(spec.quantiles) - 1, "exogeneity": len(spec.quantiles)}
    count = rank * across.get(spec.hypothesis, 1)
    clustered = kind in ("cluster", "rank") and design.n_clusters
    if count >= (units := clustered or design.y.size):
        remedy = f" or quantiles, or use {spec.resampled_by}" if count > rank else ""
        message = (
            f"Testing {count:,} equations together needs more than {count:,} "
            f"{'clusters' if clustered else 'rows'}, and there are {units:,}. "
            f"Test fewer terms{remedy}."
        )
        raise InputError("too_many_restrictions", message, "restrictions")


def _density_fault(spec: FitSpec, design: Design, diagnosis: Diagnosis, kind: str) -> str | None:
    """Say why a sandwich would be wrong on this design, if it would."""
    if fault := shape_fault(diagnosis) or size_fault(design, diagnosis):
        return fault
    if kind == "cluster" and diagnosis.effective_clusters < rules.EFFECTIVE_CLUSTERS_FOR_SANDWICH:
        return f"the effective number of clusters is only {diagnosis.effective_clusters:.0f}"
    if kind in ("cluster", "kernel") and _oversmoothed(spec, design):
        return "the outcome is too skewed for the kernel"
    return None


def _oversmoothed(spec: FitSpec, design: Design) -> bool:
    """Return whether Powell's kernel is much wider than the residuals that it should span.

    Its width assumes normal residuals. It is compared with the spacing of the least squares
    residuals' quantiles at τ ± h.
    """
    partialled = Partialled(design, design.effects, list(range(design.n_reported)))
    residuals, taus = partialled.residuals(design.y), np.array(spec.quantiles)
    widths = shrink_to_unit_interval(taus, bandwidths(taus, design.y.size, spec.bandwidth))
    low, high = np.quantile(residuals, [taus - widths, taus + widths])
    return bool(
        np.any(kernel_scales(residuals[None], taus, widths) > rules.OVERSMOOTHING * (high - low))
    )
