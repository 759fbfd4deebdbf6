"""A job's `measures`: what they need of the outcome, and their rows in a result."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.measures import Measure, parse_measure
from quantinfer.api_schemas.results import Estimate
from quantinfer.engine.formula import Design
from quantinfer.engine.inference.bands import estimate_rows
from quantinfer.engine.stats import measures as stats


class Summaries(NamedTuple):
    """What a job reports of each distribution: T quantiles, and then M measures."""

    quantiles: list[float]
    measures: list[Measure]
    # The outcome is written log(v), so the Gini coefficient is that of v.
    logged: bool

    @property
    def size(self) -> int:
        """T + M."""
        return len(self.quantiles) + len(self.measures)

    def of(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Summarise distributions with `weights` (K, n) on `values`, (n,) or (K, n): (K, T + M)."""
        return stats.summarise(values, weights, *self)

    def of_sorted(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Do the same for values that ascend."""
        return stats.summarise_sorted(values, weights, *self)

    def rows(
        self,
        terms: Sequence[str],
        estimates: np.ndarray,
        std_errors: np.ndarray,
        intervals: np.ndarray,
        bands: np.ndarray,
    ) -> list[Estimate]:
        """Turn arrays (T + M, p) into a result's rows: each term's quantiles, then its measures.

        `intervals` and `bands` are half-widths.
        """
        places: list[dict[str, object]] = [{"quantile": tau} for tau in self.quantiles]
        places += [{"quantile": None, "measure": measure.name} for measure in self.measures]
        rows = estimate_rows(terms, [0.0] * self.size, estimates, std_errors, intervals, bands)
        return [row.model_copy(update=places[k % self.size]) for k, row in enumerate(rows)]


def summaries_of(design: Design, quantiles: Sequence[float], names: Sequence[str]) -> Summaries:
    """Read a spec's quantiles and measures. Refuse the Gini coefficient of negative outcomes."""
    logged = design.recipe.formula.outcome_is_log
    if "gini" in names and not logged and (design.y.min() < 0 or design.y.max() == 0):
        message = (
            "The Gini coefficient needs an outcome that is never negative and not always zero, and "
            f"the lowest here is {design.y.min():g}. If the column holds logarithms, write the "
            "outcome as log(wage), or as exp(log_wage). Otherwise use the variance or a gap."
        )
        raise InputError("negative_outcome", message, "measures")
    return Summaries(list(quantiles), [parse_measure(name) for name in names], logged)
