"""The estimates of clusters or pairs, every one of which a test needs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.engine.estimators.protocol import Curves, FitsSubsets
from quantinfer.engine.estimators.registry import load_estimator
from quantinfer.engine.inference.few_clusters.cluster_subsets import Estimation, describe


def seconds_per_subset(estimation: Estimation) -> float:
    """Estimate the seconds that one cluster or pair takes to fit."""
    return _estimator(estimation).seconds_per_subset(estimation.model, estimation.n_quantiles)


def estimate(estimation: Estimation, start: int = 0, stop: int | None = None) -> np.ndarray:
    """Return the target's estimates, (subsets, T), in subsets `start` to `stop`."""
    return _estimate([estimation], [np.arange(len(estimation.subsets))[start:stop]])[0]


def estimate_many(estimations: Sequence[Estimation]) -> list[np.ndarray]:
    """Estimate several datasets of one spec whole, with their linear programs solved together."""
    return _estimate(estimations, [np.arange(len(each.subsets)) for each in estimations])


def _estimator(estimation: Estimation) -> FitsSubsets[Any]:
    """Load the estimator that an estimation names."""
    return load_estimator(estimation.estimator, FitsSubsets)


def _estimate(estimations: Sequence[Estimation], chosen: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Fit the chosen subsets of each estimation together, and return their checked curves."""
    requests = list(zip([each.model for each in estimations], chosen, strict=True))
    found = _estimator(estimations[0]).fit_subsets(requests, np.array(estimations[0].quantiles))
    return list(map(_checked, estimations, chosen, found))


def _checked(estimation: Estimation, chosen: np.ndarray, curves: Curves) -> np.ndarray:
    """Return the curves' values, or refuse if any fit is unverified or leaves the target
    unidentified.
    """
    unverified = (
        "could not be verified as optimal",
        "Remove controls that are nearly collinear there",
    )
    for sound, code, (cause, remedy) in (
        (curves.verified, "unverified_fits", unverified),
        (curves.identified, "unidentified_target", _estimator(estimation).unidentified),
    ):
        if not sound.all():
            index, quantile = np.argwhere(~sound)[0]
            message = (
                f"The fit of {describe(estimation.names, estimation.subsets[chosen[[index]]])} at "
                f"quantile {estimation.quantiles[quantile]:g} {cause}, and the test needs every "
                f"fit. {remedy}, or exclude it with `where`."
            )
            raise InputError(code, message, "formula")
    return curves.values
