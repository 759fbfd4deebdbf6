"""A rough model of the solver's time on one core, for sizing chunks."""

from quantinfer.engine.solver import sizes


def seconds_per_fit(n_rows: int, n_terms: int, n_groups: int = 0, warm: bool = True) -> float:
    passes = n_rows * (5 + 0.7 * n_terms) * (1 if warm else 3)
    pivots = 3 * n_terms * min(n_rows, 12 * n_terms) * (2 + 0.4 * n_terms)
    if n_groups:
        passes += n_rows * (100 + 15 * n_terms)
    return 1e-9 * (1500 + passes + pivots)


def draws_per_chunk(
    seconds: float, n_quantiles: int, n_rows: int, n_terms: int, n_groups: int
) -> int:
    """Return about a second's worth of draws that take `seconds` each, leaving few lanes idle."""
    lanes = sizes.cpu_lanes(n_rows, n_terms, n_groups)
    fits = max(1, round(n_quantiles / seconds / lanes)) * lanes
    return max(1, fits // n_quantiles)
