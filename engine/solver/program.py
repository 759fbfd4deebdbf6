"""The linear program that both solvers take, what they give back, and their tolerances.

Shapes: n rows, p dense columns, m terms (those and the dummies that are kept sparse), S sets of
places and G groups. A point has m + G numbers: the coefficients, then the effects.
"""

from typing import Any, NamedTuple

import numpy as np

from quantinfer.engine.solver.problem import TwoValued

# kernel/program.h has the same tolerances.
# A slope is flat below this, per unit of weight and of the edge's length: about a thousand
# roundings. It makes n * quantile count as an integer when it is one up to rounding.
FLAT = 2e-13
# A fitted value stays put when it moves by less than this, per unit of the edge's length.
STILL = 1e-9
# The duality gap that is allowed, relative to the objective.
GAP = 1e-10
# Rounding in one residual, relative to the numbers that it is the difference of.
ROUNDING = 2e-14
# How far the edges may have drifted from the inverse of the basis.
DRIFT = 1e-8
# A linear term that would open a ray is scaled to this much short of doing so.
MARGIN = 1e-7
# A ray is level when it opens this close to the whole linear term, as with multipliers of ±1.
LEVEL = 1e-10
# How far outcomes are moved apart in each attempt, relative to their size. The first is far above
# rounding, so that it separates ties, and far below any difference that matters. The next are for
# data whose own rounding is coarser than that, and for data with finer differences.
NUDGES = (3e-11, 1e-8, 1e-13, 3e-11)


class Program(NamedTuple):
    """Minimise the sum of factors * weights * rho_quantile(y - fitted), plus linear @ point.

    A batch of K problems, B draws and T quantiles has the leading axes that are noted first.
    """

    x: Any  # K; (p, n), orthonormal under the weights
    # K; (S, n): where in a point the row's dummy of each set lies, or m + G if it has none.
    # The groups, if there are any, are the last set.
    places: Any
    y: Any  # K; (n,)
    weights: Any  # K; (n,)
    tie_break: Any  # K; (m,): the last way of ranking optima
    quantile: Any  # K, B, T; 0 marks a program that only fills the batch
    linear: Any  # K, B, T; (m + G,)
    start: Any  # K, T; (m + G,)
    factors: Any  # K, B; (n,), or (0,) for none

    @property
    def n_groups(self) -> int:
        """The number of absorbed fixed effects, with any padding."""
        return self.start.shape[-1] - self.tie_break.shape[-1]


class Perturbation(NamedTuple):
    """One problem's linear terms, for a device to form: multipliers times each cluster's terms."""

    multipliers: TwoValued
    terms: np.ndarray  # (C, T, m + G + 1), where the last is the term's value at the origin
    at_origin: np.ndarray  # (1, B, T): receives the sums of those values


class Optimum(NamedTuple):
    objective: Any  # without the linear term
    verified: Any
    share: Any  # of the linear term, at which the program is just bounded, or 1
    n_improving_edges: (
        Any  # with a share below 1, how many edges would improve if it were a little greater
    )
    passes: Any  # over the design by a program that is solved on its own, and 0 for one of a tile
    point: Any
    ray: Any  # that opens at the share, or zero
    slack: Any  # (m,): a generic direction in which the design is singular, or zero

    @classmethod
    def unsolved(cls, programs: Program) -> "Optimum":
        """Return room for the optima of a batch, with none verified."""
        shape = programs.quantile.shape
        width, m = programs.start.shape[-1], programs.tie_break.shape[-1]
        scalars = np.zeros(shape), np.zeros(shape, bool), np.ones(shape), *np.zeros((2, *shape))
        return cls(*scalars, *(np.zeros((*shape, size)) for size in (width, width, m)))

    def put(self, index: Any, part: Any) -> None:
        """Overwrite some programs' optima with the fields of the same name that `part` has."""
        for name, values in part._asdict().items():
            if values is not None:
                getattr(self, name)[index] = values
