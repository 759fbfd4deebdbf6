"""Finds the quantiles at which the outcome has a mass point, and so no density."""

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Notice
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.formula import Design
from quantinfer.engine.stats.quantiles import sort_sample


def mass_point_gap(y: np.ndarray, treated: np.ndarray) -> float | None:
    """Return how far apart the arms' mass points are, if each arm has one that stands out.

    A constant effect moves a mass point by exactly itself. An estimate with the least error
    would split it in two, and the permutations would not be like the data.
    """
    modes = []
    for members in (~treated, treated):
        values, counts = np.unique(y[members], return_counts=True)
        if counts.max() < rules.MASS_POINT_RATIO * np.sort(np.append(counts, 1))[-2]:
            return None
        modes.append(values[counts.argmax()])
    return float(modes[1] - modes[0])


def check_ties(
    design: Design,
    treated: np.ndarray,
    quantiles: np.ndarray,
    by_limit_law: bool,
    shift_known: bool,
) -> tuple[np.ndarray, list[Notice]]:
    """Leave out the quantiles at which both arms have a mass point, and warn of ties.

    Return the positions of the others, by ascending quantile. Refuse if fewer than two are left.
    """
    order = np.argsort(quantiles)
    shares = np.empty((2, quantiles.size))
    sample = sort_sample(design.y, design.weights)
    arms = sample.arm_quantiles(treated[None], quantiles[order])
    for arm, members in enumerate((~treated, treated)):
        values, found = sample.values[members[sample.order]], arms[arm][0]
        others = np.searchsorted(values, found, "right") - np.searchsorted(values, found) - 1
        shares[arm] = others / values.size

    # A mass point in one arm alone is evidence against a constant effect, so that quantile stays.
    inside = shares.min(axis=0) >= rules.MASS_POINT_SHARE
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
        return order[~inside], [
            Notice(code="tied_outcome", message=message, level_holds=shift_known)
        ]
    # Ties matter once a step of the distribution function is as large as its sampling error.
    if shares.max() * np.sqrt(design.y.size) > 1 and not shift_known:
        message = (
            f"Up to {shares.max():.0%} of an arm shares the value at a tested quantile. The test "
            "assumes a continuous outcome, so its level is approximate here. If the outcome is "
            f"rounded, set `jitter`.{caution}"
        )
        return order, [Notice(code="tied_outcome", message=message)]
    return order, []
