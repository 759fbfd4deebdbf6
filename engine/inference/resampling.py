"""What the methods that test one fit on all the rows make of a spec and its design."""

from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.resampling import ResamplingSpec
from quantinfer.engine.formula import Design
from quantinfer.engine.inference.arms import check_arms
from quantinfer.engine.inference.clustering import check_effects, check_many_clusters
from quantinfer.engine.inference.diagnosis import Diagnosis, diagnose
from quantinfer.engine.inference.restrictions import LinearHypothesis, hypothesis_of


class Checked(NamedTuple):
    """The hypothesis on the reported terms, the terms in it, and what the design offers it."""

    hypothesis: LinearHypothesis
    tested: list[int]
    diagnosis: Diagnosis
    warnings: list[Notice]


def checked_hypothesis(spec: ResamplingSpec, design: Design, effects_bias: bool = True) -> Checked:
    """`effects_bias` says whether fixed effects with few rows bias the estimates."""
    hypothesis = hypothesis_of(spec, design)
    tested = hypothesis.tested
    if len(hypothesis.names) > 1 and spec.alternative != "two_sided" and spec.pointwise == "normal":
        message = "A one-sided test of several restrictions needs pointwise bootstrap."
        raise InputError("invalid_spec", message, "pointwise")
    diagnosis = diagnose(design, tested, spec.quantiles)
    # Small fixed effects pull the curve toward the median's, which a flat curve does not mind.
    flat = spec.hypothesis != "no_effect" or not np.ptp(hypothesis.values, axis=0).any()
    notices = [
        *check_many_clusters(design, tested, diagnosis),
        *check_effects(diagnosis, flat and not spec.as_published) * effects_bias,
        *check_arms(design, tested, spec.quantiles),
        *check_weights(design),
    ]
    return Checked(hypothesis, tested, diagnosis, design.warnings + notices)


def check_weights(design: Design) -> list[Notice]:
    """Recognise rows that were collapsed: whole weights from 1, and outcomes that recur."""
    weights = design.weights
    if weights is None or design.clusters or weights.min() != 1 or (weights % 1).any():
        return []
    rows = np.column_stack([design.y, design.x, *design.effects])
    if weights.max() == 1 or len(np.unique(rows, axis=0)) < len(rows):
        return []
    if np.unique(design.y).size == design.y.size:
        return []
    message = (
        "The weights were taken as sampling weights, but look like counts of identical rows. If "
        'they are, set weight_type to "frequency": the standard errors are otherwise too large.'
    )
    return [Notice(code="weights_look_like_counts", message=message)]


def joint_terms(spec: ResamplingSpec, design: Design) -> list[int] | None:
    """Return the terms whose bands hold together, if the spec names any."""
    if spec.joint_band is None:
        return None
    return sorted({design.term_index(term, "joint_band") for term in spec.joint_band})
