"""Checks that a sample reaches far enough into its tails for the quantiles asked for."""

from collections.abc import Iterable

from quantinfer.api_schemas.results import Notice

# With fewer rows of an arm beyond a quantile, that quantile is about the arm's extreme.
_FEW_BEYOND = 2


def rows_per_tail_row(quantiles: Iterable[float]) -> float:
    """Return how many rows it takes to expect one beyond the outermost quantile."""
    return round(1 / min(min(quantile, 1 - quantile) for quantile in quantiles), 6)


def check_tails(what: str, n_rows: int, quantiles: Iterable[float]) -> list[Notice]:
    """Warn if `what`, an arm or the whole sample, has too few rows for the outer quantiles."""
    if n_rows >= _FEW_BEYOND * rows_per_tail_row(quantiles):
        return []
    message = (
        f"{what} has only {n_rows:,} row{'s' * (n_rows > 1)}, too few to estimate the outer "
        "quantiles, so tests can reject far too often. Use quantiles nearer the median."
    )
    return [Notice(code="small_sample", message=message)]
