"""A rough model of the solver's time on one core, for sizing chunks."""


def seconds_per_fit(n_rows: int, n_terms: int, n_groups: int = 0, warm: bool = True) -> float:
    passes = n_rows * (12 + 1.2 * n_terms) * (1 if warm else 3)
    pivots = 3 * n_terms * min(n_rows, 12 * n_terms) * (3 + 0.4 * n_terms)
    if n_groups:
        passes += n_rows * (150 + 20 * n_terms)
    return 1e-9 * (2000 + passes + pivots)
