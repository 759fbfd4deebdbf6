"""The inputs of `wild_bootstrap`."""

import math
from typing import NamedTuple

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.wild_bootstrap import WildBootstrapSpec
from quantinfer.engine.data import Table
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.diagnostics.clusters import check_restrictions
from quantinfer.engine.diagnostics.diagnosis import Diagnosis
from quantinfer.engine.formula import Design, build_design
from quantinfer.engine.formula.arms import Coding
from quantinfer.engine.formula.points import Points, points_of
from quantinfer.engine.inference.pooled_inputs import checked_hypothesis, joint_terms
from quantinfer.engine.inference.pvalues import tail_count
from quantinfer.engine.inference.relative import ControlGroup, control_group
from quantinfer.engine.inference.restrictions import LinearHypothesis
from quantinfer.engine.inference.shared_draws import SharedUnits


class Inputs(NamedTuple):
    """A `wild_bootstrap` job, checked against its data.

    `corrected` says that the gradients are those of `estimators.gradients`.

    `n_clusters` counts a draw's multipliers: with two dimensions, the clusters of both.
    """

    spec: WildBootstrapSpec
    design: Design
    hypothesis: LinearHypothesis
    tested: list[int]
    corrected: bool
    joint: list[int] | None
    n_clusters: int
    warnings: list[Notice]
    points: Points | None
    symmetric: bool  # a one-sided test takes its draws with alternating signs
    left_out: tuple[int, ...]  # the clusters, or rows, that are left out in turn
    control: ControlGroup | None  # with `relative`
    effective_clusters: float
    shared: SharedUnits | None = None  # in a member of a family

    @property
    def coding(self) -> Coding:
        """Which rows are treated, and the factors' reference levels."""
        return self.design.coding()


def build(spec: WildBootstrapSpec, table: Table | None, limits: Limits) -> Inputs:
    """Check a `wild_bootstrap` spec against its data, and collect the warnings that need no fit."""
    design = build_design(spec, table, limits, absorb="all")
    points = points_of(spec, design, table, limits)
    hypothesis, tested, diagnosis, warnings = checked_hypothesis(
        spec, design, trust_flat_nulls=spec.corrections.dual_gradients
    )
    n_clusters = design.n_clusters or design.y.size

    rank = len(hypothesis.names)
    for count, field in ((spec.draws, "draws"), (n_clusters, "cluster")):
        if count <= rank:
            message = (
                f"Testing {rank} restrictions together needs more than {rank} "
                f"{field.removesuffix('s')}s, and there are {count}. Test fewer at once."
            )
            raise InputError("too_many_restrictions", message, field)
    if tail_count(spec.draws + 1, spec.alpha) == 0:
        message = (
            f"With {spec.draws} draws the smallest p-value is {1 / (spec.draws + 1):.3g}, so no "
            f"bootstrap test can reject at {spec.alpha:g} and there are no bands. Use more draws."
        )
        warnings.append(Notice(code="level_unreachable", message=message))
    # Tests of a constant effect, and those with two-way clusters, err on the safe side.
    if len(design.dimensions) == 1 and spec.hypothesis == "no_effect":
        warnings += check_restrictions(rank, diagnosis)
    joint = joint_terms(spec, design)
    corrected = spec.corrections.dual_gradients and _needs_correction(design, diagnosis)
    n_clusters = sum(len(each.names) for each in design.dimensions) or n_clusters
    symmetric = spec.corrections.symmetric_draws and diagnosis.skews_draws
    left_out = diagnosis.heaviest if spec.corrections.leave_clusters_out else ()
    return Inputs(
        spec,
        design,
        hypothesis,
        tested,
        corrected,
        joint,
        n_clusters,
        warnings,
        points,
        symmetric,
        left_out,
        control_group(spec, design, hypothesis),
        diagnosis.effective_clusters,
    )


def _needs_correction(design: Design, diagnosis: Diagnosis) -> bool:
    """Return whether the paper's gradients would lose the test's size on this design.

    They do with ties, fixed effects, two-way clusters, few rows in the tail or few effective
    clusters.
    """
    return (
        diagnosis.tied
        or design.two_way is not None
        or math.isfinite(diagnosis.rows_per_effect)
        or design.y.size * diagnosis.tail
        < rules.TAIL_ROWS_FOR_PLAIN_GRADIENTS * design.n_parameters
        or diagnosis.effective_clusters < rules.EFFECTIVE_CLUSTERS_FOR_PLAIN_GRADIENTS
    )
