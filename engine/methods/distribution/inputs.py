"""The inputs of `distribution`."""

from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.distribution import DistributionSpec
from quantinfer.engine.data import Table
from quantinfer.engine.data.messages import quote
from quantinfer.engine.diagnostics.arms import require_two_arms
from quantinfer.engine.diagnostics.clusters import check_many_clusters
from quantinfer.engine.diagnostics.identification import check_staggering, rests_on_linearity
from quantinfer.engine.formula import Design, build_design
from quantinfer.engine.formula.arms import Coding
from quantinfer.engine.inference.pvalues import tail_count
from quantinfer.engine.inference.shared_draws import SharedUnits


class Inputs(NamedTuple):
    """A `distribution` job, checked against its data. `treated` marks the rows at the target's
    higher value.
    """

    spec: DistributionSpec
    design: Design
    target: int
    treated: np.ndarray
    warnings: list[Notice]
    shared: SharedUnits | None = None  # in a member of a family

    @property
    def coding(self) -> Coding:
        """Which rows are treated, and the factors' reference levels."""
        return self.design.coding(self.target)


def build(spec: DistributionSpec, table: Table | None, limits: Limits) -> Inputs:
    """Check a `distribution` spec against its data: two arms, an outcome that varies, and enough
    draws.
    """
    design = build_design(spec, table, limits)
    target = design.target_index(spec.target)
    treated = require_two_arms(design, target, "distribution", "wild_bootstrap with `jitter`")
    if np.ptp(design.y) == 0:
        message = (
            f"The outcome is {design.y[0]:g} in every row in use, so there is nothing to compare. "
            "Check the formula and `where`."
        )
        raise InputError("constant_outcome", message, "formula")
    warnings = design.warnings + _of_clusters(design, target) + check_staggering(design, [target])
    if rests_on_linearity(design, [target]):
        message = (
            f"The controls are related to {quote(design.terms[target])}, and are not saturated. "
            "This test then needs the share of rows below each value to be linear in them, which "
            "it seldom is, so it can reject far too often. Use wild_bootstrap with `jitter`, or "
            "give each cell of the controls a fixed effect."
        )
        warnings.append(Notice(code="linear_shares_assumed", message=message))
    if tail_count(spec.draws + 1, spec.alpha) == 0:
        message = (
            f"With {spec.draws} draws the smallest p-value is {1 / (spec.draws + 1):.3g}, so the "
            f"test cannot reject at {spec.alpha:g} and the bands exclude nothing. Use more draws."
        )
        warnings.append(Notice(code="level_unreachable", message=message))
    return Inputs(spec, design, target, treated, warnings)


def _of_clusters(design: Design, target: int) -> list[Notice]:
    """Warn of few or unequal clusters. The test allows for unequal ones, so that casts no doubt."""
    message = (
        "A few clusters hold much of the data. The test allows for that, at a cost in power, and "
        "the estimates mostly describe those clusters."
    )
    allowed = Notice(code="unequal_clusters", message=message, level_holds=True)
    notices = check_many_clusters(design, [target])
    return [allowed if notice.code == allowed.code else notice for notice in notices]
