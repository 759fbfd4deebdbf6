"""The draws of relative effects and of the `measures` of `rif`, and their rows and tests."""

import numpy as np

from quantinfer.api_schemas.results import Estimate, HypothesisTest, Notice
from quantinfer.engine.estimators.rif.measures import MeasureRegressions
from quantinfer.engine.inference.further_draws import drawn_columns, drawn_test, relative_rows
from quantinfer.engine.inference.measures import measure_weights, summaries_of
from quantinfer.engine.inference.restrictions import measure_test
from quantinfer.engine.jobs.protocol import Part
from quantinfer.engine.methods.subsampling.draws import Resamples
from quantinfer.engine.methods.subsampling.inputs import Inputs

# The arrays that `refitted` may add to a part.
NAMES = ("measures", "control")


def regressions_of(inputs: Inputs) -> MeasureRegressions | None:
    """Regress the spec's measures on all the rows, if it has any."""
    if not inputs.spec.measures:
        return None
    wanted = summaries_of(inputs.design, [], inputs.spec.measures)
    return MeasureRegressions(inputs.design, wanted.measures)


def refitted(
    inputs: Inputs,
    regressions: MeasureRegressions | None,
    factors: np.ndarray,
    coefficients: np.ndarray,
) -> Part:
    """Return the measures' coefficients and the control group's quantiles, under (B, n) factors."""
    part = {}
    if regressions is not None:
        part["measures"] = regressions.reweighted(factors)
    if (control := inputs.control) is not None:
        own = coefficients[..., 0].copy() if control.is_intercept else control.reweighted(factors)
        part["control"] = own
    return part


def measures(
    inputs: Inputs, regressions: MeasureRegressions, drawn: np.ndarray
) -> tuple[list[Estimate], list[HypothesisTest]]:
    """Return the measures' rows and tests, from their coefficients (B, M, p) in the kept draws.

    A term that some draw does not identify has no standard error.
    """
    spec, wanted = inputs.spec, summaries_of(inputs.design, [], inputs.spec.measures)
    names, weights, tested = measure_weights(inputs.design, inputs.hypothesis)
    estimates = regressions.estimates @ weights.T
    moves = inputs.scheme.scale * (drawn - regressions.estimates)
    moves = np.where(np.isnan(moves) @ (weights.T != 0), np.nan, np.nan_to_num(moves) @ weights.T)
    tests = []
    for k, measure in enumerate(wanted.measures):
        for j in tested:
            own = slice(j, j + 1)
            if found := drawn_test(spec, estimates[k, own], moves[:, k, own], inputs.symmetric):
                tests.append(measure_test(spec, names[j], measure.name, *found[:2]))
    return wanted.rows(names, *drawn_columns(spec, estimates, moves, banded=False)), tests


def relative(
    inputs: Inputs, draws: Resamples, drawn: np.ndarray
) -> tuple[list[Estimate], list[Notice]]:
    """Return the relative effect's rows, from the control quantiles (B, T) in the kept draws."""
    control = inputs.control
    assert control is not None
    levels = draws.estimates[:, 0] if control.is_intercept else control.quantiles()
    term, effects = inputs.design.terms[control.column], draws.estimates[:, control.column]
    level_moves = inputs.scheme.scale * (drawn - levels)
    return relative_rows(inputs.spec, term, effects, draws.mimicking[..., 0], levels, level_moves)
