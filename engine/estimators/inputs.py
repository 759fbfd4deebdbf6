"""What each estimator needs of its data, checked at submission. Imports no JAX."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.estimators import KINDS, EstimatorSpec
from quantinfer.engine.data import Table
from quantinfer.engine.diagnostics import panels
from quantinfer.engine.estimators.by_cluster.regressions import Regressions
from quantinfer.engine.estimators.censored import checks as censored_checks
from quantinfer.engine.estimators.instrumental import checks as instrumental_checks
from quantinfer.engine.estimators.reweighted import checks as reweighted_checks
from quantinfer.engine.estimators.rif import checks as rif_checks
from quantinfer.engine.estimators.samples import at_once, rows_of, stack_subsets
from quantinfer.engine.formula import Design, build_design
from quantinfer.engine.formula.design import Setting
from quantinfer.engine.stats.partialling import constant_of


def absorbs(spec: EstimatorSpec) -> bool:
    """The logit of `reweighted` takes fixed effects as dummies."""
    return spec.estimator != "reweighted"


def biased_by_small_effects(spec: EstimatorSpec) -> bool:
    """Whether each fixed effect is a quantile of its own rows, with nothing to correct that."""
    return spec.estimator not in ("moments", "rif") and not spec.jackknifed


def pooled_design(
    spec: EstimatorSpec,
    table: Table | None,
    limits: Limits,
    labels: Mapping[str, str] | None = None,
    numbers: Mapping[str, str] | None = None,
) -> tuple[Design, Design]:
    """Build the design for one fit on all the rows, with the estimator's warnings.

    Return too the least squares design whose clusters and rows bear on each term alike.
    """
    numbers, absorb = {**(numbers or {}), **columns_of(spec)}, absorbs(spec)
    design = build_design(spec, table, limits, labels=labels, numbers=numbers, absorb=absorb)
    design = with_setting(spec, design)
    if spec.jackknifed or spec.estimator == "moments":
        design.warnings.extend(panels.check_length(spec, design))
    if spec.estimator == "reweighted":
        return reweighted_checks.two_arms(spec, design)
    if spec.estimator == "instrumental":
        design.warnings.extend(instrumental_checks.check_strength(spec, design))
        return design, instrumental_checks.second_stage(design)
    return design, design


def columns_of(spec: EstimatorSpec) -> dict[str, str]:
    """Map the estimator's options that name numeric columns to those columns."""
    fields = ("censored_below", "censored_above", *["time"] * spec.jackknifed)
    return {field: name for field in fields if isinstance(name := getattr(spec, field), str)}


def with_setting(spec: EstimatorSpec, design: Design) -> Design:
    """Give a design what its estimator reads, whether it is fitted whole or by cluster."""
    if spec.estimator not in KINDS:
        return design
    if spec.estimator == "instrumental":
        return instrumental_checks.checked(design)
    if constant_of(design) is None:
        message = f"The estimator {spec.estimator} needs an intercept or fixed effects. Keep one."
        raise InputError("intercept_needed", message, "formula")
    if spec.estimator == "censored":
        return censored_checks.with_points(spec, design)
    if spec.estimator == "rif":
        design.warnings.extend(rif_checks.check_density(spec, design))
    return replace(design, setting=Setting(spec, None, np.empty((design.y.size, 0)), []))


class SubsetFaults(NamedTuple):
    """The subsets that give no estimate, and what is wrong with the others."""

    failed: np.ndarray
    fault: tuple[str, str, str]  # a code, a cause to be given its place, and a remedy
    notices: list[Notice]


def with_subset_setting(design: Design, model: Regressions, terms: list[str]) -> Regressions:
    """Hand a design's setting on to the regressions of its clusters, which have the same rows."""
    if (setting := design.setting) is None:
        return model
    column = model.target
    if setting.options.estimator == "reweighted":
        reweighted_checks.require_treatment(model, terms[column])
        # The estimate is the difference of two arms, whatever their values.
        x = model.x.copy()
        x[:, column] = x[:, column] > x[:, column].min()
        model = model._replace(x=x)
    if setting.term is not None:
        column = instrumental_checks.column_within(setting.term, terms)
    return model._replace(setting=setting, column=column)


def subset_faults(model: Regressions) -> SubsetFaults:
    name = "" if model.setting is None else model.setting.options.estimator
    check = {"instrumental": instrumental_checks, "reweighted": reweighted_checks}.get(name)
    if check is None or not len(model.subsets):
        return SubsetFaults(np.zeros(len(model.subsets), bool), ("", "", ""), [])
    rows = rows_of(model, np.arange(len(model.subsets)))
    step = at_once(model, model.lengths.max(), 1)
    found = [
        check.measure(stack_subsets(model, rows[k : k + step])) for k in range(0, len(rows), step)
    ]
    measures = np.concatenate(found)
    return SubsetFaults(
        measures == 0, check.NO_ESTIMATE, check.subset_notices(measures[measures > 0])
    )
