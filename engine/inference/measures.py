"""A job's `measures`: what they need of the outcome, and their rows in a result."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.measures import Measure, measure_words, parse_measure
from quantinfer.api_schemas.results import Estimate, Notice
from quantinfer.api_schemas.specs.estimators import MeasuringSpec
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.diagnostics.arms import check_tails
from quantinfer.engine.estimators.rif.checks import density_warnings
from quantinfer.engine.formula import Design
from quantinfer.engine.inference.bands import estimate_rows
from quantinfer.engine.inference.restrictions import LinearHypothesis
from quantinfer.engine.stats import measures as stats
from quantinfer.engine.stats.densities import silverman
from quantinfer.engine.stats.influence import row_weights
from quantinfer.engine.stats.quantiles import effective_rows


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

    @property
    def levels(self) -> list[float]:
        """The quantiles, with those that the gaps need, in ascending order."""
        return sorted({*self.quantiles, *(tau for each in self.measures for tau in each.levels)})

    @property
    def places(self) -> list[tuple[float | None, str | None]]:
        """The `quantile` and the `measure` of each of the T + M rows."""
        measures = [(None, measure.name) for measure in self.measures]
        return [*((tau, None) for tau in self.quantiles), *measures]

    @property
    def names(self) -> list[str]:
        """Each of the T + M in words: "quantile 0.5", "the variance"."""
        measures = [f"the {measure_words(measure.name)}" for measure in self.measures]
        return [f"quantile {tau:g}" for tau in self.quantiles] + measures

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
        p_values: np.ndarray | None = None,
    ) -> list[Estimate]:
        """Turn arrays (T + M, p) into a result's rows: each term's quantiles, then its measures.

        `intervals` and `bands` are half-widths.
        """
        places = [{"quantile": tau, "measure": measure} for tau, measure in self.places]
        columns = estimates, std_errors, intervals, bands, p_values
        rows = estimate_rows(terms, [None] * self.size, *columns)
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


def check_tails_of_measures(y: np.ndarray, weights: np.ndarray, wanted: Summaries) -> list[Notice]:
    """Warn if a few rows decide a mean, a variance or a Gini coefficient. `y` ascends.

    A sample that lacks the far tail has both a low estimate and a small standard error, which no
    resample of it can show (Davidson and Flachaire 2007).
    """
    shares, decided = weights[None] / weights.sum(), []
    for measure in wanted.measures:
        if measure.kind != "gap":
            values = stats.recentred_influence(y, shares, measure.kind, wanted.logged)
            parts = (shares * (values - np.vecdot(values, shares))) ** 2
            if parts.any() and effective_rows(parts / parts.max())[0] < rules.ROWS_BEHIND_A_MEASURE:
                decided.append(measure_words(measure.name))
    if not decided:
        return []
    message = (
        f"A few extreme outcomes decide the {' and the '.join(decided)}, so intervals there can be "
        "too narrow. A gap such as q90-q10 measures spread without them."
    )
    return [Notice(code="heavy_tails", message=message)]


def check_regressed_measures(spec: MeasuringSpec, design: Design) -> list[Notice]:
    """Check the `measures` of the estimator `rif`: the outcome's tails, and the density at the
    quantiles that only a gap has.
    """
    if not spec.measures:
        return []
    wanted, order = summaries_of(design, [], spec.measures), np.argsort(design.y)
    y, weights = design.y[order], row_weights(design)[0, order]
    notices = check_tails_of_measures(y, weights, wanted)
    if levels := sorted(set(wanted.levels) - set(spec.quantiles)):
        notices += density_warnings(y, weights, spec.density_bandwidth or silverman(y), levels)
        notices += check_tails("The sample", float(effective_rows(weights)), levels)
    return notices


def measure_weights(
    design: Design, hypothesis: LinearHypothesis
) -> tuple[list[str], np.ndarray, list[int]]:
    """Name what has a row for each measure, with its weights (k, p) and the positions to test.

    Those are the terms, and the contrasts whose weights are the same at every quantile.
    """
    terms = design.terms[: design.n_reported]
    contrasts = hypothesis.contrasts(terms)
    steady = ~np.ptp(contrasts.matrix, axis=0).any(axis=1)
    names = terms + [name for name, kept in zip(contrasts.names, steady, strict=True) if kept]
    weights = np.vstack([np.eye(len(terms)), contrasts.matrix[0, steady]])
    return names, weights, [names.index(name) for name in hypothesis.names if name in names]
