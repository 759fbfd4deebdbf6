"""Left-continuous empirical quantiles of many subsets of one sample, with a single sort."""

from typing import NamedTuple

import numpy as np

# A product n·τ that exceeds an integer by less than this relative amount counts as that integer.
_ROUNDING = 1e-11


class SortedSample(NamedTuple):
    """`values` and `weights` in ascending order of the values, which are the rows `order`.

    A row has one weight as a control, and one as treated.
    """

    order: np.ndarray
    values: np.ndarray
    weights: np.ndarray | None  # (2, n)

    def quantiles(self, members: np.ndarray, levels: np.ndarray, arm: int) -> np.ndarray:
        """Return (B, L) quantiles of the subsets `members` (B, n), marked in sorted order."""
        levels = levels * (1 - _ROUNDING)
        if self.weights is not None:
            cumulative = np.cumsum(members * self.weights[arm, None], axis=1)
            return self.values[np.array([row.searchsorted(levels * row[-1]) for row in cumulative])]
        sizes = np.count_nonzero(members, axis=1)[:, None]
        ranks = np.ceil(sizes * levels[None]).astype(np.intp) - 1
        positions = np.flatnonzero(members)[np.cumsum(sizes, axis=0) - sizes + ranks]
        return self.values[positions % self.values.size]

    def arm_quantiles(
        self, treated: np.ndarray, levels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the controls' and the treated's quantiles, for (B, n) assignments in row order."""
        members = treated.take(self.order, axis=1)
        return self.quantiles(~members, levels, 0), self.quantiles(members, levels, 1)


def sort_sample(values: np.ndarray, weights: np.ndarray | None) -> SortedSample:
    """`weights` are (n,), or (2, n) if they depend on the arm."""
    order = np.argsort(values, kind="stable")
    by_arm = None if weights is None else np.broadcast_to(weights[..., order], (2, order.size))
    return SortedSample(order, values[order], by_arm)
