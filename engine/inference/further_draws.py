"""What `wild_bootstrap` and `subsampling` estimate from their draws beside the coefficients.

Those are contrasts across quantiles, effects relative to the control group, and the `measures` of
the estimator `rif`.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from quantinfer.api_schemas.results import Estimate, HypothesisTest, Notice
from quantinfer.api_schemas.specs.resampling import ResamplingSpec
from quantinfer.engine.inference import wald
from quantinfer.engine.inference.bands import estimate_rows, margins_from_draws, p_values_of_zero
from quantinfer.engine.inference.pvalues import Decision, decide_with_draws
from quantinfer.engine.inference.relative import relative_draws, relative_term, warn_of_divisors
from quantinfer.engine.inference.restrictions import LinearHypothesis, across_test, no_variance
from quantinfer.engine.jobs.protocol import Part, concatenate

# What is left of a sum of draws is rounding, below this share of the size of its parts.
_CANCELLED = 1e-9


class Gathered:
    """Keeps some arrays of a method's parts, as the method reads those."""

    def __init__(self, parts: Iterable[Part], names: Sequence[str]) -> None:
        self._names = names
        self._kept: list[Part] = []
        self.parts = self._passing(parts)

    def _passing(self, parts: Iterable[Part]) -> Iterator[Part]:
        for part in parts:
            self._kept.append({name: part[name] for name in self._names if name in part})
            yield part

    def arrays(self) -> Part:
        """Return each array, for all the draws."""
        # The method has read no part itself if other workers did that for it.
        for _ in self.parts:
            pass
        return concatenate(self._kept)


def drawn_columns(
    spec: ResamplingSpec, estimates: np.ndarray, moves: np.ndarray, banded: bool
) -> tuple[np.ndarray, ...]:
    """Return what `estimate_rows` takes, from estimates (T, k) and their deviations (B, T, k)."""
    known = np.isfinite(moves).all(axis=0)
    moves = np.where(known, moves, 0.0)
    spreads = moves.std(axis=0, ddof=1)
    errors = np.where(spreads > 0, spreads, np.nan)
    margins = margins_from_draws(moves, lambda *_: (errors, errors), spec.alpha, spec.pointwise)
    bands = margins.bands if banded else np.full(errors.shape, np.nan)
    p_values = p_values_of_zero(estimates, moves, errors, spec.pointwise)
    return estimates, errors, margins.intervals, bands, p_values


def drawn_test(
    spec: ResamplingSpec, observed: np.ndarray, moves: np.ndarray, symmetric: bool
) -> tuple[float, Decision, np.ndarray] | None:
    """Test that h values are zero, by their Wald distance, against their deviations (B, h).

    Return the statistic, the decision and the draws' statistics, or None with no covariance. For
    `symmetric`, see `ProcessTests`.
    """
    process = np.vstack([observed, moves])[:, None]
    if not np.isfinite(process).all():
        return None
    roots = wald.inverse_roots(wald.covariances(process[1:]), spec.alternative)
    if not np.isfinite(roots).all():
        return None
    if symmetric and spec.alternative != "two_sided":
        process[2::2] *= -1
    distances = wald.distances(process, roots, spec.alternative)[:, 0]
    statistic, reference = float(distances[0]), distances[1:]
    if spec.pointwise == "normal":
        decision = wald.decide_normal(statistic, observed.size, spec.alternative, spec.alpha)
    else:
        decision = decide_with_draws(statistic, reference, spec.alpha)
    return statistic, decision, reference


def across_quantiles(
    spec: ResamplingSpec,
    hypothesis: LinearHypothesis,
    estimates: np.ndarray,
    restricted: np.ndarray,
    symmetric: bool,
) -> tuple[list[Estimate], list[HypothesisTest], np.ndarray]:
    """Estimate and test contrasts across quantiles, from the deviations (B, T, h) of R(τ) β(τ).

    Return their rows, the test of them all and then of each, and the first's drawn statistics.
    """
    values, moves = _summed(hypothesis.applied(estimates)[None])[0], _summed(restricted)
    observed, tests, references = values - hypothesis.values.sum(axis=0), [], []
    for rows in hypothesis.together_and_alone():
        found = drawn_test(spec, observed[rows], moves[:, rows], symmetric)
        if found is None:
            raise no_variance(hypothesis.names[rows])
        tests.append(across_test(spec, hypothesis, rows, spec.method, *found[:2]))
        references.append(found[2])
    columns = drawn_columns(spec, values[None], moves[:, None], banded=False)
    return estimate_rows(hypothesis.names, [None], *columns), tests, references[0]


def _summed(values: np.ndarray) -> np.ndarray:
    """Sum (B, T, h) values over the quantiles, with zero where they cancel but for rounding."""
    sums = values.sum(axis=1)
    return np.where(np.abs(sums) <= _CANCELLED * np.abs(values).sum(axis=1), 0.0, sums)


def relative_rows(
    spec: ResamplingSpec,
    term: str,
    effects: np.ndarray,
    moves: np.ndarray,
    levels: np.ndarray,
    level_moves: np.ndarray,
) -> tuple[list[Estimate], list[Notice]]:
    """Return the rows of a term's effects (T,) over the control group's quantiles, `levels` (T,).

    `moves` and `level_moves` (B, T) are their deviations in the same draws.
    """
    arrays = (each[..., None] for each in (effects, moves, levels, level_moves))
    ratios, ratio_moves = relative_draws(*arrays)
    columns = drawn_columns(spec, ratios, ratio_moves, banded=True)
    names = [f"quantile {tau:g}" for tau in spec.quantiles]
    rows = estimate_rows([relative_term(term)], spec.quantiles, *columns)
    return rows, warn_of_divisors(names, ratios[:, 0], "control group")
