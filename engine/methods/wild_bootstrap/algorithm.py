"""The wild gradient bootstrap: Hagemann (2017), Algorithms 3.2 and 3.8. A unit is a draw."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from quantinfer.engine import solver
from quantinfer.engine.formula import Design
from quantinfer.engine.inference.kept_draws import draws_part
from quantinfer.engine.inference.multipliers import packed_bytes, packed_multipliers
from quantinfer.engine.inference.pooled_fit import require_verified
from quantinfer.engine.inference.predictions import has_errors
from quantinfer.engine.jobs.protocol import (
    Method,
    Part,
    Work,
    concatenate,
)
from quantinfer.engine.methods.wild_bootstrap.influence import left_out_variance
from quantinfer.engine.methods.wild_bootstrap.inputs import Inputs, build
from quantinfer.engine.methods.wild_bootstrap.memory import MULTIPLIER_BYTES, footprint
from quantinfer.engine.methods.wild_bootstrap.prepared import Prepared, estimator
from quantinfer.engine.methods.wild_bootstrap.report import finish, finish_many
from quantinfer.engine.solver import MultiplierMatrix, PerturbedFits, median
from quantinfer.engine.stats.groups import column_sums
from quantinfer.engine.stats.partialling import constant_of


def prepare(inputs: Inputs) -> Prepared:
    """Fit the data, and sum each cluster's gradient at the fit."""
    return prepare_many([inputs])[0]


def prepare_many(inputs: Sequence[Inputs]) -> list[Prepared]:
    """Prepare the replications of a simulation, with their original fits side by side."""
    designs, origins, centred = zip(*(_centred(one.design) for one in inputs), strict=True)
    starts = estimator().fit_full_sample(designs, inputs[0].spec.quantiles)
    for start in starts:
        require_verified(inputs[0].spec.quantiles, start.fits)
    gradients = [
        estimator().gradients(design, start, one.tested) if one.corrected else []
        for one, design, start in zip(inputs, designs, starts, strict=True)
    ]
    left_out = map(left_out_variance, inputs, starts)
    controls = map(_control_scores, inputs)
    return list(
        map(Prepared, inputs, designs, origins, centred, starts, gradients, left_out, controls)
    )


def _control_scores(inputs: Inputs) -> np.ndarray | None:
    """Sum the control group's scores by cluster, in the order of a draw's multipliers.

    A sample quantile whose gradient is perturbed is the sample quantile at another level, so the
    control group's draws need no fit.
    """
    if (control := inputs.control) is None:
        return None
    scores = np.column_stack([control.scores(index) for index in range(control.levels.size)])
    return np.vstack(
        [column_sums(each.codes, scores) for each in inputs.design.dimensions] or [scores]
    )


def work(prepared: Prepared) -> Work:
    """Count the draws, and how many of them make a chunk."""
    spec, design = prepared.inputs.spec, prepared.design
    seconds = estimator().seconds_per_refit(design) * len(spec.quantiles)
    seconds *= max(1, len(prepared.gradients))
    size = design.y.size, len(design.terms), design.n_groups
    return Work(spec.draws, solver.draws_per_chunk(seconds, len(spec.quantiles), *size))


def chunk(prepared: Prepared, start: int, stop: int) -> Part:
    """Make draws `start` to `stop`: steps 2 and 3 of Algorithm 3.2.

    One vector of multipliers serves all the quantiles of a draw.
    """

    def block(first: int) -> Part:
        """Make one block of draws, from the draw `first` on."""
        return _draw([prepared], [_multipliers(prepared, first, min(first + step, stop))])[0]

    step = max(1, MULTIPLIER_BYTES // _bytes_per_draw(prepared))
    part = concatenate(map(block, range(start, stop, step)))
    spec, design = prepared.inputs.spec, prepared.inputs.design
    if spec.keep_draws:
        drawn = part["coefficients"] + prepared.origin[: design.n_reported]
        drawn[~part["verified"]] = np.nan
        part |= draws_part(start, drawn, design.terms[: design.n_reported], spec.quantiles)
    return part


def chunk_many(prepared: Sequence[Prepared]) -> list[Part]:
    """Make all the draws of several replications, in calls that they share."""
    draws = prepared[0].inputs.spec.draws
    step = MULTIPLIER_BYTES // (draws * max(map(_bytes_per_draw, prepared)))
    if step == 0:
        return [chunk(one, 0, draws) for one in prepared]
    parts: list[Part] = []
    for first in range(0, len(prepared), step):
        some = prepared[first : first + step]
        parts += _draw(some, [_multipliers(one, 0, draws) for one in some])
    return parts


def _bytes_per_draw(prepared: Prepared) -> int:
    """Return the bytes of one draw's multipliers."""
    return packed_bytes(prepared.inputs.spec.multipliers) * prepared.inputs.n_clusters


def _multipliers(prepared: Prepared, start: int, stop: int) -> MultiplierMatrix:
    """Return the clusters' multipliers in draws `start` to `stop`."""
    inputs, spec = prepared.inputs, prepared.inputs.spec
    assert spec.seed is not None
    return packed_multipliers(
        spec.multipliers, spec.seed, start, stop, inputs.n_clusters, inputs.shared
    )


def _draw(prepared: Sequence[Prepared], drawn: Sequence[MultiplierMatrix]) -> list[Part]:
    """Refit each replication under its multipliers, and return the draws as a part each.

    Dummies of a large factor get their draws from a second set of gradients.
    """
    first = [one.gradients[0].values if one.gradients else None for one in prepared]
    found = estimator().perturbed([one.start for one in prepared], drawn, first)
    parts = list(map(_part, prepared, found))
    for one, part, own in zip(prepared, parts, drawn, strict=True):
        if one.inputs.control is not None:
            part["control"] = one.inputs.control.quantiles(-(own @ one.control_scores))
        for values, columns in one.gradients[1:]:
            further = _part(one, estimator().perturbed([one.start], [own], [values])[0])
            part["verified"] &= further["verified"]
            if has_errors(one.design, one.inputs.points):
                # A prediction adds terms up, so all of them must come from one refit.
                part["together"] = further["coefficients"]
            for name in ("coefficients", "runaway"):
                part[name][..., columns] = further[name][..., columns]
    return parts


def _part(prepared: Prepared, draws: PerturbedFits) -> Part:
    """Keep the reported coefficients of perturbed fits, with marks of those that reached the added
    row.
    """
    shown = prepared.inputs.design.n_reported
    coefficients = draws.coefficients[..., :shown]
    if prepared.inputs.spec.corrections.repair_unbounded_draws and draws.reached.any():
        # A rare dummy that runs away must not shrink the other terms' draws.
        estimates = prepared.start.fits.coefficients[:, :shown]
        coefficients = estimates + (coefficients - estimates) / draws.share[..., None]
    return {
        "coefficients": coefficients,
        "verified": np.all(draws.verified, axis=1),
        "reached": draws.reached,
        "share": draws.share,
        "runaway": draws.runaway[..., :shown],
    }


METHOD = Method(
    build,
    footprint,
    prepare,
    work,
    chunk,
    finish,
    prepare_many,
    chunk_many,
    finish_many=finish_many,
)


def _centred(design: Design) -> tuple[Design, np.ndarray, bool]:
    """Subtract the median from the outcome if the model has a constant. Return that design, what to
    add to its coefficients, and whether it has one.
    """
    # The added row's Y* is a multiple of max |y|, which would let the outcome's origin matter.
    if (constant := constant_of(design)) is None:
        return design, np.zeros(len(design.terms)), False
    centre = median(design.y)
    return replace(design, y=design.y - centre), centre * constant, True
