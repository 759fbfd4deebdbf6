"""A rough model of the kernel's time on one core, for sizing chunks."""


def seconds_per_fit(n_rows: int, n_terms: int, n_groups: int = 0, warm: bool = True) -> float:
    passes = n_rows * (1 + 0.2 * n_terms) * (1 if warm else 6)
    pivots = 2 * n_terms * (100 + min(n_rows, 12 * n_terms) * (1 + 0.1 * n_terms))
    if n_groups:
        passes += n_rows * (15 + 3 * n_terms)
    return 1e-9 * (500 + passes + pivots)


def draws_per_chunk(
    seconds: float, n_quantiles: int, n_rows: int, n_terms: int, n_groups: int
) -> int:
    """Return about a second's worth of draws that take `seconds` each."""
    return max(1, round(1 / seconds))
