"""Estimates that exist already: the model is their array, with a row for each subset."""

from collections.abc import Sequence

import numpy as np

from quantinfer.engine.estimators.protocol import Curves, FitsSubsets


class Supplied(FitsSubsets[np.ndarray]):
    """Hands on the estimates that the user supplied."""

    def seconds_per_subset(self, model: np.ndarray, n_quantiles: int) -> float:
        """Return zero, since nothing is fitted."""
        return 0.0

    def fit_subsets(
        self, requests: Sequence[tuple[np.ndarray, np.ndarray]], quantiles: np.ndarray
    ) -> list[Curves]:
        """Return the supplied estimates of the chosen subsets."""
        return [Curves.exact(values[chosen]) for values, chosen in requests]


ESTIMATOR = Supplied()
