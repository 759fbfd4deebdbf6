"""Fits of y - a d at many effects a, each started from the fits at the nearest ones."""

from collections import defaultdict

import numpy as np

from quantinfer.engine.estimators.multi_step import joined
from quantinfer.engine.estimators.samples import Samples
from quantinfer.engine.solver import Fits, Stack, Variants

# Designs of more numbers than this gain nothing from being solved side by side.
_LONG = 2**16


class WarmStarts:
    """Fits y - a d at many effects a, each started from the fits at the nearest effects.

    A fit is piecewise linear in a, so the line through two known ones passes near the next. Far
    from the estimate d splits the outcome into clumps, and a cold fit takes many times as long.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, samples: Samples) -> None:
        term = samples.x[:, samples.column]
        self._stack = Stack(x, y, samples.weights, samples.groups, samples.n_groups, term)
        self._long, self.starts = x[0].size > _LONG, self._stack.starts
        # By sample and quantile, the point of the fit at each shift.
        self._known: dict[tuple[int, float], dict[float, np.ndarray]] = defaultdict(dict)

    def solve(self, lanes: Variants) -> tuple[Fits, np.ndarray]:
        """Fit each variant, as `Stack.solve` does. Long samples go in turn, from the least shift
        outward.
        """
        if not self._long:
            return self._stack.solve(lanes)
        assert lanes.shifts is not None
        order = np.abs(lanes.shifts).argsort(kind="stable")
        found = {
            k: self._step(lanes.owners[k], lanes.quantiles[k], lanes.starts[k], lanes.shifts[k])
            for k in order.tolist()
        }
        fits, points = zip(*(found[k] for k in range(order.size)), strict=True)
        return joined(fits), np.concatenate(points)

    def _step(
        self, owner: int, quantiles: np.ndarray, rough: np.ndarray, shift: float
    ) -> tuple[Fits, np.ndarray]:
        """Fit one sample at one shift of the effect, and remember the solution."""
        known = [self._known[owner, quantile] for quantile in quantiles.tolist()]
        starts = [_along(*each, shift) for each in zip(known, rough, strict=True)]
        lane = Variants(np.array([owner]), quantiles[None], np.array([starts]), np.array([shift]))
        fits, points = self._stack.solve(lane)
        for own, point, verified in zip(known, points[0], fits.verified[0], strict=True):
            if verified:
                own[shift] = point
        return fits, points


def _along(known: dict[float, np.ndarray], rough: np.ndarray, shift: float) -> np.ndarray:
    """Predict the solution at `shift`, on the line through the two nearest that are `known`.

    With one, it is that one, and with none it is the `rough` start.
    """
    nearest = sorted(known, key=lambda each: abs(each - shift))[:2]
    if len(nearest) < 2:
        return known[nearest[0]] if nearest else rough
    first, second = nearest
    return known[first] + (known[second] - known[first]) * ((shift - first) / (second - first))
