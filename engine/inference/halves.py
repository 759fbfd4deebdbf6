"""How many clusters the split-panel jackknife rests on. It can be far fewer than the whole fit's.

A half counts by its rows, however little it knows of a term. If one unit alone adopts a policy in
the earlier half, that unit's noise is a large part of the estimate, and no residual shows it.
"""

from collections.abc import Sequence

import numpy as np

from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.estimators import EstimatorSpec
from quantinfer.engine.estimators.inputs.panel import halves, shares_of
from quantinfer.engine.estimators.partialling import Partialled, effect_sets
from quantinfer.engine.formula import Design
from quantinfer.engine.inference.clustering import ENOUGH_IN_EFFECT
from quantinfer.engine.inference.diagnosis import Diagnosis


def check_halves(
    spec: EstimatorSpec, design: Design, tested: Sequence[int], diagnosis: Diagnosis
) -> tuple[float, list[Notice]]:
    """Return the effective clusters, which are the jackknife's if those are few, and warn then."""
    whole = diagnosis.effective_clusters
    if not spec.jackknifed:
        return whole, []
    partialled, directions = _directions(design, tested)
    cut, directions = halves(design), 2 * directions
    for half, share in zip(cut, shares_of(design, cut, np.ones(design.y.size)), strict=True):
        directions[:, half.rows] -= share * _directions(half.design, tested)[1]
    effective = min(float(way.effective(directions).min()) for way in partialled.by_each(design))
    if effective >= ENOUGH_IN_EFFECT:
        return whole, []
    if whole < ENOUGH_IN_EFFECT:
        return min(effective, whole), []
    units = "rows" if design.clusters is None else "clusters"
    message = (
        f"In one half of the periods the tested term varies in few {units}, so the split-panel "
        f"jackknife rests on about {effective:.0f} equal ones, where the uncorrected fit has "
        f"{whole:.0f}. It is erratic, and tests can reject far too often. Leave `time` out."
    )
    return effective, [Notice(code="unequal_halves", message=message)]


def _directions(design: Design, tested: Sequence[int]) -> tuple[Partialled, np.ndarray]:
    """Return each row's part, for a unit of its weight, in the tested least squares slopes."""
    partialled = Partialled(design, *effect_sets(design, tested))
    return partialled, partialled.influence()[[partialled.columns.index(j) for j in tested]]
