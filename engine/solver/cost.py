"""A rough model of the kernel's time on one core, for sizing chunks."""

import math


def seconds_per_fit(n_rows: int, n_terms: int, n_groups: int = 0, warm: bool = True) -> float:
    """Return the time of one fit among many. A `warm` one is a perturbed draw."""
    if not warm:
        passes = 2000 + n_rows * (10 + 3 * n_terms)
    elif n_groups:
        passes = n_rows * (8 + n_terms)
    else:
        # Screening leaves a share of the rows that falls with the root of their number.
        passes = min(n_rows, 8 * n_terms * math.isqrt(n_rows)) * (4 + n_terms) // 4
    working_rows = min(n_rows, 12 * n_terms + 8 * n_groups)
    pivots = 2 * n_terms * (150 + working_rows * (0.5 + 0.1 * n_terms))
    return 1e-9 * (500 + passes + pivots + 250 * n_groups)


def draws_per_chunk(
    seconds: float, n_quantiles: int, n_rows: int, n_terms: int, n_groups: int
) -> int:
    """Return about a second's worth of draws whose fits take `seconds` a draw."""
    # A draw also needs up to one random number a row, and its linear terms.
    around = 1e-9 * (n_rows + 20 * n_quantiles * (n_terms + n_groups))
    return max(1, round(1 / (seconds + around)))
