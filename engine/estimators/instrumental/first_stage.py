"""The regression of the endogenous term on the controls and the instruments. Imports no JAX."""

from typing import NamedTuple

import numpy as np

from quantinfer.engine.estimators.samples import Samples
from quantinfer.engine.stats.least_squares import LeastSquaresFits, Within
from quantinfer.engine.stats.quantiles import effective_rows, weighted_mean

# Instruments that explain less than this share of the term's spread explain only rounding.
_NOTHING = 1e-7


class FirstStages(NamedTuple):
    """The first stages of K samples. Spreads are root mean squares, net of the controls."""

    phi: np.ndarray  # (K, n): the instruments' part of the term's fitted value
    controls: np.ndarray  # (K, p - 1): the coefficients that, added to `phi`, leave it net of them
    effects: np.ndarray  # (K, G)
    net: np.ndarray  # (K, 3, n): the outcome, the term and `phi`, net of the controls
    spreads: np.ndarray  # (K, 2), of the term and of `phi`
    relevant: np.ndarray  # (K,)
    # The F statistic for independent rows of one variance. Clusters need `first_stage_strength`.
    f: np.ndarray


def first_stages(samples: Samples) -> FirstStages:
    """Regress the endogenous term on the controls and the instruments, in each of K samples."""
    term, weights, (_, count, _) = (
        samples.x[:, samples.column],
        samples.weights,
        samples.instruments.shape,
    )
    within = Within(samples.others, weights, samples.groups, samples.n_groups)
    both = np.concatenate([np.stack([samples.y, term], axis=1), samples.instruments], axis=1)
    found: LeastSquaresFits = within.fit(both)
    net = found.residuals
    # What the controls leave of an instrument that they span is rounding.
    centred = samples.instruments - weighted_mean(samples.instruments, weights[:, None])
    spreads, sizes = (_spreads(each, weights) for each in (net[:, 1:], centred))
    varies = spreads[:, 1:] > _NOTHING * sizes + 1e-14 * np.abs(samples.instruments).max(axis=2)
    slopes = Within(net[:, 2:] * varies[:, :, None], weights).fit(net[:, 1:2]).coefficients
    slopes *= varies[:, None]
    phi = slopes @ net[:, 2:]
    net, explained = np.concatenate([net[:, :2], phi], axis=1), _spreads(phi, weights)[:, 0]
    controls, effects = (-(slopes @ each[:, 2:])[:, 0] for each in found[:2])
    own = _spreads((term - weighted_mean(term, weights))[:, None], weights)[:, 0]
    relevant = (explained > _NOTHING * own) & (own > 1e-14 * np.abs(term).max(axis=1))
    left = np.maximum(spreads[:, 0] ** 2 - explained**2, (_NOTHING * own) ** 2)
    f = effective_rows(weights) * explained**2 / np.where(relevant, count * left, np.inf)
    pair = np.column_stack([spreads[:, 0], explained])
    return FirstStages(
        (slopes @ samples.instruments)[:, 0], controls, effects, net, pair, relevant, f
    )


def _spreads(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted root mean square (K, m) of values (K, m, n)."""
    return np.sqrt(weighted_mean(values**2, weights[:, None]))[..., 0]
