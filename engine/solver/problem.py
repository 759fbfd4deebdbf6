"""What the solver takes and gives. NumPy only."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from quantinfer.engine.effects import SparseDummies


class Problem(NamedTuple):
    """Minimise the sum of weights * rho(y - x @ coefficients - effects[groups]).

    `x` is (n, p) and has the intercept's column first, if any. `weights` are not negative.
    `groups` are codes 0..G-1 of one set of fixed effects, which take the intercept's place.
    The `dummies` of further sets count as columns after those of `x`, and need `groups`.
    """

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None = None
    groups: np.ndarray | None = None
    dummies: SparseDummies | None = None

    @property
    def n_terms(self) -> int:
        """The number of coefficients, less the groups' effects."""
        return self.x.shape[1] + (self.dummies.width if self.dummies else 0)


class MultiplierMatrix(Protocol):
    """A (B, C) matrix of multipliers, which need not be written out as an array."""

    def __len__(self) -> int: ...

    def __getitem__(self, draws: slice, /) -> "MultiplierMatrix": ...

    def __matmul__(self, terms: Any, /) -> np.ndarray: ...


@runtime_checkable
class TwoValued(MultiplierMatrix, Protocol):
    """Multipliers of two values that a device can draw for itself, from NumPy's PCG64DXSM.

    Each takes the stream's next uniform, row by row, and is the second value if that is below
    `chance`.
    """

    n_clusters: int
    chance: float
    values: np.ndarray

    def generator_state(self) -> tuple[int, int]:
        """Return the generator's state before the first multiplier, and its increment."""
        ...


class Fits(NamedTuple):
    """Fits at T quantiles. Every field has the same leading batch axes, if there are any.

    A fit that is not `verified` failed its optimality check on every path and must not be used.
    A coefficient that is not `identified` is arbitrary: its column is collinear on the rows with
    weight. The other coefficients are those of the model without the redundant columns.
    """

    coefficients: np.ndarray  # (..., T, p)
    effects: np.ndarray  # (..., T, G)
    objective: np.ndarray  # (..., T)
    verified: np.ndarray  # (..., T), bool
    identified: np.ndarray  # (..., T, p), bool


class PerturbedFits(NamedTuple):
    """Wild gradient bootstrap draws.

    `share` is the part of the perturbation that a draw keeps: 1, unless it reaches the added row.
    `runaway` marks the coefficients that nothing but the added row holds back.
    """

    coefficients: np.ndarray  # (B, T, p)
    verified: np.ndarray  # (B, T), bool
    reached: np.ndarray  # (B, T), bool
    share: np.ndarray  # (B, T)
    runaway: np.ndarray  # (B, T, p), bool
