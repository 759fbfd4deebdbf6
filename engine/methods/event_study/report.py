"""An event study's estimates, tests and details, as a result's rows."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.measures import measure_words
from quantinfer.api_schemas.results import Estimate, Findings, HypothesisTest, Notice
from quantinfer.api_schemas.specs.event_study import (
    CohortEffect,
    Comparison,
    EffectBounds,
    EffectSample,
    EventStudyDetails,
)
from quantinfer.engine.data.messages import count
from quantinfer.engine.inference.effect_draws import DrawnTest
from quantinfer.engine.inference.process_tests import histogram
from quantinfer.engine.inference.relative import warn_of_divisors
from quantinfer.engine.jobs.protocol import Conclusion
from quantinfer.engine.methods.event_study.inputs import Inputs
from quantinfer.engine.methods.event_study.uncertainty import Effects, effects_of

_CLAIMS = {
    "two_sided": "{term} has no effect on {what}",
    "greater": "{term} does not raise {what}",
    "less": "{term} does not lower {what}",
}
_FIELDS = ("estimate", "std_error", "ci_lower", "ci_upper", "band_lower", "band_upper", "p_value")


def report(inputs: Inputs, levels: np.ndarray, drawn: np.ndarray) -> Conclusion:
    """Report the effects, from the summaries `levels` (E, 1 + S, K) and their verified draws."""
    spec, design, panel = inputs.spec, inputs.design, inputs.panel
    if len(drawn) < 2:
        message = "Nearly every resample had a fit that failed its optimality check."
        raise InputError("unverified_fits", message, "formula")
    found = effects_of(inputs, levels, drawn)
    effects = found[inputs.term]
    overall = effects.draws.test(np.s_[0, : len(spec.quantiles)], spec.alternative)
    if overall is None:
        message = (
            "Resampling cannot vary the effect, since the treated and the controls are one cluster "
            "each. If the rows are independent, give that column as `group`, and no `cluster`."
        )
        raise InputError("zero_variance", message, "cluster")
    tables = {term: _table(inputs, each) for term, each in found.items()}
    warnings = inputs.warnings + _unverified(spec.draws - len(drawn))
    for ratios in list(found.values())[1:]:
        warnings += warn_of_divisors(inputs.summaries.names, ratios.estimates[0], "counterfactual")
    findings = Findings(
        method=spec.method,
        n_obs=int(np.count_nonzero(used := _rows_in_use(inputs))),
        n_clusters=design.clusters and np.unique(design.clusters.codes[used]).size,
        quantiles=spec.quantiles,
        estimates=[
            Estimate(term=term, event_time=effect.event_time, **row)
            for term, table in tables.items()
            for effect, own in zip(panel.reported, table, strict=False)
            for row in _rows(inputs, own)
        ],
        tests=list(_tests(inputs, effects, overall)),
        warnings=warnings,
    )

    def details() -> EventStudyDetails:
        """Collect the cohorts' effects, the bounds, and what each effect rests on."""
        cohorts = [
            CohortEffect(cohort=panel.periods.names[effect.cohort], term=term, **row)
            for term, table in tables.items()
            for effect, own in zip(panel.effects, table, strict=True)
            if effect.cohort is not None
            for row in _rows(inputs, own)
        ]
        return EventStudyDetails(
            target=inputs.term,
            draws=spec.draws,
            distribution=histogram(overall.reference),
            estimator=spec.estimator,
            control_group=spec.control_group,
            n_cohorts=len(panel.effects) - len(panel.reported),
            degrees_of_freedom=float(inputs.precision.df[0]),
            n_periods=len(panel.periods.names),
            controls=inputs.controls,
            cohorts=cohorts,
            event_times=list(_samples(inputs)),
            comparisons=list(_comparisons(inputs)),
            bounds=list(_bounds(inputs, effects)) if inputs.bounded else None,
        )

    return Conclusion(findings, details)


def _table(inputs: Inputs, effects: Effects) -> np.ndarray:
    """Return the numbers (E, K, fields) of the rows.

    The overall effect, the event times and the cohorts each have one band over all their quantiles,
    and one for each measure.
    """
    (n_effects, size), n_quantiles = effects.estimates.shape, len(inputs.spec.quantiles)
    first_cohort, bands = len(inputs.panel.reported), np.empty((n_effects, size))
    for rows in (slice(1), slice(1, first_cohort), slice(first_cohort, None)):
        for columns in (slice(n_quantiles), *range(n_quantiles, size)):
            bands[rows, columns] = effects.draws.band((rows, columns))
    intervals, (estimates, lower, upper, draws) = effects.draws.intervals(), effects
    ends = [lower - intervals, upper + intervals, lower - bands, upper + bands]
    return np.stack([estimates, draws.std_errors, *ends, draws.p_values()], axis=2)


def _places(inputs: Inputs) -> list[dict[str, Any]]:
    """Return the `quantile` and the `measure` of each summary."""
    return [{"quantile": tau, "measure": name} for tau, name in inputs.summaries.places]


def _rows(inputs: Inputs, table: np.ndarray) -> Iterator[dict[str, Any]]:
    """Yield the fields of one effect's rows, with None for what is not finite."""
    for place, values in zip(_places(inputs), table.tolist(), strict=True):
        pairs = zip(_FIELDS, values, strict=True)
        yield place | {name: value if math.isfinite(value) else None for name, value in pairs}


def _tests(inputs: Inputs, effects: Effects, overall: DrawnTest) -> Iterator[HypothesisTest]:
    """Yield the test of the overall effect, that of the pre-trends, and both for each measure."""
    spec, term = inputs.spec, inputs.term
    n_quantiles = len(spec.quantiles)
    leads = np.flatnonzero([(effect.event_time or 0) < 0 for effect in inputs.panel.effects])
    subjects: list[tuple[str | None, slice | int, str]] = [
        (None, slice(n_quantiles), "any quantile")
    ]
    for column, name in enumerate(spec.measures, n_quantiles):
        subjects.append((name, column, f"the {measure_words(name)}"))
    for measure, columns, what in subjects:
        claim = _CLAIMS[spec.alternative].format(term=term, what=what)
        effect = effects.draws.test((0, columns), spec.alternative) if measure else overall
        trends = effects.draws.test((leads, columns)) if leads.size else None
        for found, hypothesis, name, alternative in (
            (effect, claim, "overall_effect", spec.alternative),
            (trends, f"there is no pre-trend in {what}", "pre_trends", "two_sided"),
        ):
            if found is not None:
                yield HypothesisTest(
                    hypothesis=hypothesis,
                    statistic=found.statistic,
                    **found.decision._asdict(),
                    name=name,
                    alternative=alternative,
                    term=term,
                    measure=measure,
                )


def _rows_in_use(inputs: Inputs) -> np.ndarray:
    """Mark the rows that are in any comparison."""
    used = np.zeros(inputs.design.y.size, bool)
    for rows in inputs.panel.samples:
        used[rows] = True
    return used


def _unverified(n_draws: int) -> list[Notice]:
    if not n_draws:
        return []
    message = f"Left out {count(n_draws, 'resample')} with a fit that failed its optimality check."
    return [Notice(code="unverified_fits", message=message)]


def _samples(inputs: Inputs) -> Iterator[EffectSample]:
    """Yield the size of the treated sample behind the overall effect and each event time's."""
    panel, clusters = inputs.panel, inputs.design.cluster_codes
    known = inputs.precision
    for effect, df, used in zip(panel.reported, known.df, known.has_intervals, strict=False):
        cells = [panel.cells[k] for k in effect.cells]
        rows = np.concatenate([panel.samples[cell.treated_after] for cell in cells])
        yield EffectSample(
            event_time=effect.event_time,
            cohorts=len({cell.cohort for cell in cells}),
            treated_clusters=None if clusters is None else np.unique(clusters[rows]).size,
            treated_rows=rows.size,
            degrees_of_freedom=float(df) if used else None,
        )


def _comparisons(inputs: Inputs) -> Iterator[Comparison]:
    panel, names = inputs.panel, inputs.panel.periods.names
    for cell, outside in zip(panel.cells, inputs.outside.sum(axis=1).tolist(), strict=True):
        yield Comparison(
            cohort=names[cell.cohort],
            period=names[cell.period],
            event_time=cell.event_time,
            treated_rows=panel.samples[cell.treated_after].size,
            control_rows=panel.samples[cell.control_after].size,
            outside_range=outside,
        )


def _bounds(inputs: Inputs, effects: Effects) -> Iterator[EffectBounds]:
    """Yield the effects under the two counterfactuals of a tied outcome."""
    for effect, lows, highs in zip(
        inputs.panel.reported, effects.lower, effects.upper, strict=False
    ):
        for place, lower, upper in zip(_places(inputs), lows.tolist(), highs.tolist(), strict=True):
            yield EffectBounds(event_time=effect.event_time, **place, lower=lower, upper=upper)
