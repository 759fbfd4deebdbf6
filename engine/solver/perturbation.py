"""Draws of Hagemann (2017), Algorithm 3.2, for one problem or for several of one padded size."""

from typing import Any, NamedTuple

import numpy as np

from quantinfer.engine.solver import added_row, ladder
from quantinfer.engine.solver.batch import Indexed, Origin
from quantinfer.engine.solver.problem import PerturbedFits


class Perturbations(NamedTuple):
    """One entry for each problem, draw and quantile, in that order."""

    linear: np.ndarray  # (., p + G)
    added_outcomes: np.ndarray  # Y*, scaled


def solve(origin: Origin, perturbations: Perturbations) -> PerturbedFits:
    """Return fits with leading axes for the problems, the draws and the quantiles."""
    scaled, (linear, added_outcomes) = origin.scaled, perturbations
    n_problems, p, _ = scaled.x.shape
    each = len(linear) // n_problems
    owners = np.arange(len(linear)) // each
    quantiles = np.tile(origin.quantiles, len(linear) // len(origin.quantiles))

    def by_problem(values: np.ndarray) -> np.ndarray:
        return values.reshape(n_problems, each, -1)

    runaways = added_row.Runaways(scaled, owners, quantiles, linear)
    weights = Indexed(scaled.weights, owners if n_problems > 1 else None)
    batch = origin.batch(weights, runaways.linear)
    found: Any = ladder.solve(batch, runaways.revise)
    points = found.point
    verified = found.verified & ~runaways.complete(points, added_outcomes)
    reached = runaways.shares < 1
    runaway = scaled.involved(by_problem(runaways.rays)).reshape(len(linear), p)
    # Among rays that tie, the one found is a matter of chance. The row itself ranks them.
    doubtful = ~verified
    doubtful[reached] |= runaway[reached].any(1) & (found.brinks[reached] > 1)
    cases = set(zip(owners[doubtful], quantiles[doubtful], strict=True))
    for owner, quantile in sorted(cases) if added_row.can_write_out(scaled) else ():
        own = scaled.one(owner)
        draws = np.flatnonzero(doubtful & (owners == owner) & (quantiles == quantile))
        points[draws], verified[draws], reached[draws] = added_row.solve_written_out(
            own, quantile, linear[draws], added_outcomes[draws]
        )
        moves = points[draws] - batch.starts[draws]
        runaway[draws] = reached[draws, None] & own.involved(moves[None], 1e-2)[0]
    coefficients = scaled.points(by_problem(points))[..., :p].reshape(len(linear), p)
    fields = (coefficients, verified, reached, runaways.shares, runaway)
    leading = (n_problems, each // len(origin.quantiles), len(origin.quantiles))
    return PerturbedFits(*(field.reshape(*leading, *field.shape[1:]) for field in fields))
