"""What `wild_bootstrap` and `subsampling` both make of a spec and its design."""

from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.resampling import ResamplingSpec
from quantinfer.engine.formula import Design
from quantinfer.engine.inference.arms import check_arms
from quantinfer.engine.inference.clustering import check_many_clusters
from quantinfer.engine.inference.restrictions import LinearHypothesis, resolve_restrictions


def checked_hypothesis(
    spec: ResamplingSpec, design: Design
) -> tuple[LinearHypothesis, list[int], list[Notice]]:
    """Return the hypothesis on the reported terms, the terms in it, and the design's warnings."""
    hypothesis = resolve_restrictions(
        design, spec.quantiles, spec.restrictions, spec.target, spec.null
    )
    hypothesis = hypothesis._replace(matrix=hypothesis.matrix[:, :, : design.n_reported])
    tested = sorted(set(hypothesis.matrix.nonzero()[2].tolist()))
    warnings = design.warnings + check_many_clusters(design, tested)
    return hypothesis, tested, warnings + check_arms(design, tested, spec.quantiles)


def joint_terms(spec: ResamplingSpec, design: Design) -> list[int] | None:
    """Return the terms whose bands hold together, if the spec names any."""
    if spec.joint_band is None:
        return None
    return sorted({design.term_index(term, "joint_band") for term in spec.joint_band})
