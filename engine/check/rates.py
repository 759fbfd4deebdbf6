"""From the replications' p-values to `level_check`, and the warning that the level fails."""

import numpy as np
from scipy.special import bdtrc

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import (
    Findings,
    HypothesisTest,
    LevelCheck,
    Notice,
    QuantileRate,
)
from quantinfer.engine.check.alternative import ROBUST_TEST, alternative
from quantinfer.engine.check.null_job import NullJob
from quantinfer.engine.diagnostics import rules


def p_values(outcome: Findings | InputError, quantiles: list[float]) -> np.ndarray:
    """Return a replication's p-values: of its first test, then at each quantile alone. NaN marks
    none.
    """
    found = np.full(1 + len(quantiles), np.nan)
    if isinstance(outcome, Findings) and (tests := _checked(outcome)):
        found[0] = tests[0].p_value
        for test in reversed(tests):
            if test.quantile in quantiles and test.term == tests[0].term:
                found[1 + quantiles.index(test.quantile)] = test.p_value
    return found


def with_check(
    findings: Findings, drawn: np.ndarray, null_job: NullJob, limits: Limits
) -> Findings:
    """Add the rejection rates to the findings, and the warning `over_rejects` if one is too high.

    `drawn` has a row of `p_values` for each replication.
    """
    spec, answered = null_job.spec, drawn[~np.isnan(drawn[:, 0])]
    if not (tests := _checked(findings)) or not len(answered):
        where = "any drawn outcome" if tests else "these data"
        message = f"The level could not be checked: the test gave no p-value on {where}."
        notice = Notice(code="level_not_checked", message=message)
        return findings.model_copy(update={"warnings": [*findings.warnings, notice]})

    first, count = tests[0], len(answered)
    rejections = np.count_nonzero(answered <= spec.alpha, axis=0)
    rates, made = rejections / count, ~np.isnan(answered).all(axis=0)
    made[0] = first.quantile is None
    by_chance = bdtrc(rejections - 1, count, spec.alpha) * made.sum()
    too_high = (
        made
        & (rates >= rules.EXCESS_REJECTION * spec.alpha)
        & (by_chance < rules.EXCESS_REJECTION_CHANCE)
    )
    worst = int(np.argmax(rates * too_high))
    shown = 0
    if first.quantile is not None:
        shown = worst if too_high.any() else 1 + spec.quantiles.index(first.quantile)
    quantile = spec.quantiles[shown - 1] if shown else None
    same = (test for test in tests if test.quantile == quantile)
    check = LevelCheck(
        rejection_rate=rates[shown],
        std_error=_std_error(int(rejections[shown]), count),
        replications=count,
        refused=len(drawn) - count,
        draws=spec.n_draws,
        hypothesis=next(same, first).hypothesis,
        quantile=quantile,
        by_quantile=[
            QuantileRate(quantile=spec.quantiles[k], rejection_rate=rates[k + 1])
            for k in np.flatnonzero(made[1:])
        ],
    )
    warnings = list(findings.warnings)
    if too_high.any():
        message = (
            f"On {count:,} outcomes drawn like yours, in which the hypothesis is true, "
            f"{_failures(rates, too_high, spec.quantiles)}, where {100 * spec.alpha:g}% is right. "
            f"{_threshold(answered[:, 0 if too_high[0] else worst], spec.alpha)}"
            f"{alternative(null_job, limits)}"
        )
        warnings.append(Notice(code="over_rejects", message=message))
    return findings.model_copy(update={"level_check": check, "warnings": warnings})


def _checked(findings: Findings) -> list[HypothesisTest]:
    """Return the tests whose size is checked: all but those that allow for weak instruments."""
    return [test for test in findings.tests if test.name != ROBUST_TEST]


def _std_error(rejections: int, count: int) -> float:
    """Return the Monte Carlo error of a rejection rate, which is not 0 even for a rate
    of 0 or 1.
    """
    share = min(max(rejections, 0.5), count - 0.5) / count
    return float(np.sqrt(share * (1 - share) / count))


def _failures(rates: np.ndarray, too_high: np.ndarray, quantiles: list[float]) -> str:
    """Word the rejection rates that are too high."""
    if too_high[0]:
        return f"the test rejected {rates[0]:.0%}"
    worst = sorted(np.flatnonzero(too_high), key=lambda k: -rates[k])[:5]
    listed = ", ".join(f"{rates[k]:.0%} at {quantiles[k - 1]:g}" for k in sorted(worst))
    return f"the tests of single quantiles rejected {listed}"


def _threshold(drawn: np.ndarray, alpha: float) -> str:
    """Word how small a p-value must be to be as rare as `alpha`, if any that was drawn is."""
    ordered = np.sort(drawn)
    limit = ordered[int(alpha * ordered.size)]
    rare = f"Only p-values below {limit:.2g} were as rare as that. "
    return rare if ordered[0] < limit else ""
