"""What each estimator needs of its data, checked at submission. Imports no JAX."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.estimators import EstimatorSpec
from quantinfer.engine.data import Table
from quantinfer.engine.diagnostics import panels
from quantinfer.engine.estimators.by_cluster.regressions import Regressions
from quantinfer.engine.estimators.registry import load_checks
from quantinfer.engine.estimators.samples import at_once, rows_of, stack_subsets
from quantinfer.engine.formula import Design, build_design
from quantinfer.engine.formula.building import Absorb
from quantinfer.engine.stats.partialling import constant_of


def biased_by_small_effects(spec: EstimatorSpec) -> bool:
    """Whether fixed effects with few rows bias the slopes, with no jackknife to correct that."""
    return spec.traits.incidental_parameter_bias and not spec.jackknifed


def pooled_design(
    spec: EstimatorSpec,
    table: Table | None,
    limits: Limits,
    labels: Mapping[str, str] | None = None,
) -> tuple[Design, Design]:
    """Build and check the design for one fit on all the rows. Return it and its leverage design.

    The leverage design is a least squares design in which each row and cluster counts for as much
    as in the estimator: the second stage with instruments, the reweighted arms with a propensity
    score, and otherwise the design itself. CR2 factors and effective counts come from it.
    """
    absorb = absorbed_by(spec)
    design = with_setting(spec, build_design(spec, table, limits, labels=labels, absorb=absorb))
    if spec.jackknifed:
        design.warnings.extend(panels.check_length(spec, design))
    if (checks := load_checks(spec)) and checks.for_pooled_fit:
        return checks.for_pooled_fit(spec, design)
    return design, design


def absorbed_by(spec: EstimatorSpec) -> Absorb:
    """Return which fixed effects the spec's estimator absorbs in a fit on all the rows."""
    if spec.traits.reweights_arms:
        # A propensity score's logit takes fixed effects as dummies.
        return "none"
    if spec.traits.instrumented or spec.traits.censored:
        return "largest"
    return "all"


def with_setting(spec: EstimatorSpec, design: Design) -> Design:
    """Run a multi-step estimator's checks, and give the design the `Setting` that it reads."""
    if (checks := load_checks(spec)) is None:
        return design
    if not spec.traits.instrumented and constant_of(design) is None:
        message = f"The estimator {spec.estimator} needs an intercept or fixed effects. Keep one."
        raise InputError("intercept_needed", message, "formula")
    return checks.with_setting(spec, design)


class SubsetFaults(NamedTuple):
    """The subsets that give no estimate, the error for them, and the warnings about the others."""

    failed: np.ndarray
    fault: tuple[str, str, str]  # a code, a cause to be given its place, and a remedy
    notices: list[Notice]


def with_subset_setting(design: Design, model: Regressions, terms: list[str]) -> Regressions:
    """Pass a design's `Setting` on to the regressions of its clusters, whose columns
    are `terms`.
    """
    if (setting := design.setting) is None:
        return model
    model = model._replace(setting=setting, column=model.target)
    checks = load_checks(setting.options)
    return checks.for_subsets(design, model, terms) if checks and checks.for_subsets else model


def subset_faults(model: Regressions) -> SubsetFaults:
    """Find the subsets in which a multi-step estimator gives no estimate or a poor one."""
    checks = load_checks(model.setting.options) if model.setting else None
    if checks is None or (check := checks.subset_check) is None or not len(model.subsets):
        return SubsetFaults(np.zeros(len(model.subsets), bool), ("", "", ""), [])
    rows = rows_of(model, np.arange(len(model.subsets)))
    step = at_once(model, model.lengths.max(), 1)
    blocks = (stack_subsets(model, rows[k : k + step]) for k in range(0, len(rows), step))
    quality = np.concatenate([check.quality(block) for block in blocks])
    return SubsetFaults(quality == 0, check.fault, check.notices(quality[quality > 0]))
