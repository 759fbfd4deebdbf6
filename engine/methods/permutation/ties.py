"""Finds the quantiles at which the outcome has a mass point, and so no density."""

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Notice
from quantinfer.engine.methods.permutation.order_statistics import sort_sample

# A value that holds this share of each arm fills the window of the density estimate.
_MASS_POINT = 0.25


def check_ties(
    y: np.ndarray,
    weights: np.ndarray | None,
    treated: np.ndarray,
    quantiles: np.ndarray,
    by_limit_law: bool,
) -> tuple[np.ndarray, list[Notice]]:
    """Return the positions of the quantiles that can be tested, by ascending quantile."""
    order = np.argsort(quantiles)
    shares = np.empty((2, quantiles.size))
    sample = sort_sample(y, weights)
    arms = sample.arm_quantiles(treated[None], quantiles[order])
    for arm, members in enumerate((~treated, treated)):
        values, found = sample.values[members[sample.order]], arms[arm][0]
        others = np.searchsorted(values, found, "right") - np.searchsorted(values, found) - 1
        shares[arm] = others / values.size

    # A mass point in one arm alone is evidence against a constant effect, so that quantile stays.
    inside = shares.min(axis=0) >= _MASS_POINT
    listed = ", ".join(f"{quantile:g}" for quantile in quantiles[order[inside]])
    if np.count_nonzero(~inside) < 2:
        message = (
            f"Quantiles {listed} fall on values that a quarter or more of each arm shares, where "
            "the outcome has no density. Choose two or more quantiles clear of those values, or "
            'set test to "classical", which is exact with ties.'
        )
        raise InputError("tied_outcome", message, "quantiles")
    # Permutations have the same ties as the data, and the limit law has none.
    caution = (
        " With ties koenker_xiao can reject a true null many times too often: use khmaladze."
        if by_limit_law
        else ""
    )
    if inside.any():
        message = (
            f"Quantiles {listed} fall on values that a quarter or more of each arm shares, where "
            "the outcome has no density. The test asks only whether the effect is the same at the "
            f"other quantiles.{caution}"
        )
        return order[~inside], [Notice(code="tied_outcome", message=message)]
    # Ties matter once a step of the distribution function is as large as its sampling error.
    if shares.max() * np.sqrt(y.size) > 1:
        message = (
            f"Up to {shares.max():.0%} of an arm shares the value at a tested quantile. The test "
            f"assumes a continuous outcome, so its level is approximate here.{caution}"
        )
        return order, [Notice(code="tied_outcome", message=message)]
    return order, []
