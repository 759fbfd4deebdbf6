"""Decompositions, with inference as in Chernozhukov, Fernández-Val and Melly (2013), Algorithm 3.

A draw gives each cluster an exponential weight, and repeats every step. No row is ever left out, so
no draw loses a rare level of a factor. A unit of work is a draw.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from quantinfer.engine.diagnostics import rules
from quantinfer.engine.inference.multipliers import multipliers
from quantinfer.engine.jobs.protocol import Conclusion, Method, Part, Work, concatenate
from quantinfer.engine.methods.decomposition.groups import Counterfactuals, Group
from quantinfer.engine.methods.decomposition.inputs import Inputs, build
from quantinfer.engine.methods.decomposition.memory import draws_at_once, footprint
from quantinfer.engine.methods.decomposition.quantile_regression import QuantileRegressions
from quantinfer.engine.methods.decomposition.report import report
from quantinfer.engine.methods.decomposition.reweighting import Reweighting
from quantinfer.engine.methods.decomposition.rif import RifRegressions
from quantinfer.engine.methods.decomposition.specification import imbalance, with_one_structure

_SECONDS_PER_ROW = 2e-8


class Prepared(NamedTuple):
    """The fitted estimator, and its `summaries` (T + M, 3 + 2P) of the data."""

    inputs: Inputs
    estimator: Counterfactuals
    summaries: np.ndarray
    # (T + M,): the structure effect that it finds where there is none; see `specification`.
    errors: np.ndarray


def prepare(inputs: Inputs) -> Prepared:
    """Fit the spec's estimator to all the rows, and measure its specification error."""
    estimator, summaries = _fitted(inputs, inputs.reference, inputs.other)
    errors, name = np.zeros(len(summaries)), inputs.spec.estimator
    # Quantile regression is exact for a linear model, and with no covariates nothing can be wrong.
    if name != "quantile_regression" and len(inputs.design.terms) > 1:
        groups, odds = (inputs.reference, inputs.other), inputs.odds.factors(inputs.reference)
        if imbalance(*groups, odds, name == "reweighted") > rules.IMBALANCE:
            _, alike = _fitted(inputs, *with_one_structure(*groups))
            errors = alike[:, 2] - alike[:, 1]
    return Prepared(inputs, estimator, summaries, errors)


def work(prepared: Prepared) -> Work:
    """Count the draws, and how many take about a second."""
    seconds = prepared.estimator.seconds() + _SECONDS_PER_ROW * prepared.inputs.design.y.size
    return Work(prepared.inputs.spec.draws, max(1, int(1 / seconds)))


def chunk(prepared: Prepared, start: int, stop: int) -> Part:
    """Make draws `start` to `stop`, a block at a time."""
    step = draws_at_once(prepared.inputs)
    return concatenate(_draw(prepared, at, min(at + step, stop)) for at in range(start, stop, step))


def finish(prepared: Prepared, parts: Iterable[Part]) -> Conclusion:
    """Turn the draws into the effects' intervals, bands and tests."""
    inputs, _, summaries, errors = prepared
    return report(inputs, summaries, concatenate(parts)["summaries"], errors)


METHOD = Method(build, footprint, prepare, work, chunk, finish)


def unit_weights(inputs: Inputs, start: int, stop: int) -> np.ndarray:
    """Return the exponential weight (B, C) of each cluster, or row, in draws `start` to `stop`."""
    assert inputs.spec.seed is not None
    return 1 + multipliers(
        "exponential", inputs.spec.seed, start, stop, inputs.n_units, inputs.shared
    )


def _draw(prepared: Prepared, start: int, stop: int) -> Part:
    """Repeat every step under the weights of some draws."""
    inputs = prepared.inputs
    factors = unit_weights(inputs, start, stop)
    weights = (
        factors.take(group.units, axis=1) * group.weights
        for group in (inputs.reference, inputs.other)
    )
    return {"summaries": prepared.estimator.summaries(*weights)}


def _fitted(inputs: Inputs, reference: Group, other: Group) -> tuple[Counterfactuals, np.ndarray]:
    """Fit the spec's estimator to two groups with the job's covariates, and summarise them."""
    spec, wanted = inputs.spec, inputs.wanted
    estimator: Counterfactuals
    if spec.estimator == "reweighted":
        estimator = Reweighting(reference, other, inputs.odds, wanted)
    elif spec.estimator == "quantile_regression":
        estimator = QuantileRegressions(reference, other, spec.regressions, wanted)
    else:
        columns = np.arange(len(inputs.design.terms))
        members = np.array([np.isin(columns, own) for own in inputs.covariates.values()])
        estimator = RifRegressions(reference, other, members, inputs.bandwidths, wanted)
    return estimator, estimator.summaries(reference.weights[None], other.weights[None])[0]
