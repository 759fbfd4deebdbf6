"""The inputs of `fit`."""

from typing import NamedTuple

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.fit import FitSpec, StandardErrors
from quantinfer.engine.data import Table
from quantinfer.engine.formula import Design, build_design
from quantinfer.engine.inference.arms import check_arms
from quantinfer.engine.inference.clustering import check_many_clusters
from quantinfer.engine.inference.restrictions import LinearHypothesis, resolve_restrictions


class Inputs(NamedTuple):
    spec: FitSpec
    design: Design
    standard_errors: StandardErrors
    hypothesis: LinearHypothesis
    target: int
    warnings: list[Notice]


def build(spec: FitSpec, table: Table | None, limits: Limits) -> Inputs:
    kind = spec.standard_errors or ("nid" if spec.cluster is None else "cluster")
    if kind == "cluster" and spec.cluster is None:
        message = "Clustered standard errors need `cluster`, the column of cluster ids."
        raise InputError("invalid_spec", message, "cluster")
    design = build_design(spec, table, limits)
    hypothesis = resolve_restrictions(design, spec.quantiles, None, spec.target, spec.null)
    target = design.terms.index(hypothesis.names[0])
    warnings = list(design.warnings)
    if kind != "none":
        warnings += check_arms(design, [target], spec.quantiles)
    if kind == "cluster":
        warnings += check_many_clusters(design, [target])
    elif kind != "none" and spec.cluster is not None:
        message = (
            f"The standard errors {kind} treat the rows as independent and ignore {spec.cluster}. "
            'Set standard_errors to "cluster", or use wild_bootstrap.'
        )
        warnings.append(Notice(code="clusters_ignored", message=message))
    return Inputs(spec, design, kind, hypothesis, target, warnings)
