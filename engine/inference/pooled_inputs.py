"""What the methods that test one fit on all the rows make of a spec and its design."""

from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.resampling import ResamplingSpec
from quantinfer.engine.diagnostics.arms import check_arms, check_weights
from quantinfer.engine.diagnostics.clusters import check_effects, check_many_clusters
from quantinfer.engine.diagnostics.diagnosis import Diagnosis, diagnose
from quantinfer.engine.diagnostics.identification import check_staggering
from quantinfer.engine.diagnostics.ties import check_jitter
from quantinfer.engine.formula import Design
from quantinfer.engine.inference.restrictions import LinearHypothesis, hypothesis_of


class Checked(NamedTuple):
    """The hypothesis on the reported terms, the terms in it, and what the design offers it."""

    hypothesis: LinearHypothesis
    tested: list[int]
    diagnosis: Diagnosis
    warnings: list[Notice]


def checked_hypothesis(
    spec: ResamplingSpec, design: Design, trust_flat_nulls: bool, effects_bias: bool = True
) -> Checked:
    """Resolve a spec's hypothesis on a design, and collect the design's warnings for testing it.

    `effects_bias` says whether small fixed effects bias the estimator. With `trust_flat_nulls`,
    that leaves the test of a flat curve valid.
    """
    hypothesis = hypothesis_of(spec, design)
    tested = hypothesis.tested
    if len(hypothesis.names) > 1 and spec.alternative != "two_sided" and spec.pointwise == "normal":
        message = "A one-sided test of several restrictions needs pointwise bootstrap."
        raise InputError("invalid_spec", message, "pointwise")
    diagnosis = diagnose(design, tested, spec.quantiles)
    # Small fixed effects pull the curve toward the median's, which a flat curve does not mind.
    flat = spec.hypothesis != "no_effect" or not np.ptp(hypothesis.values, axis=0).any()
    notices = check_many_clusters(design, tested, diagnosis)
    if effects_bias:
        notices += check_effects(diagnosis, level_holds=flat and trust_flat_nulls)
    notices += check_arms(design, tested, spec.quantiles) + check_weights(design)
    notices += check_staggering(design, tested) + check_jitter(design, tested)
    return Checked(hypothesis, tested, diagnosis, design.warnings + notices)


def joint_terms(spec: ResamplingSpec, design: Design) -> list[int] | None:
    """Return the terms whose bands hold together, if the spec names any."""
    if spec.joint_band is None:
        return None
    return sorted({design.term_index(term, "joint_band") for term in spec.joint_band})
