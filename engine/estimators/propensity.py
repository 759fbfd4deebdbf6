"""Propensity scores, and the weights that make two arms alike. Imports no JAX."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from quantinfer.engine.estimators.binary import fit_index
from quantinfer.engine.estimators.samples import Samples
from quantinfer.engine.estimators.within import Within

# A score this near 0 or 1 is that number: no row of the other arm is like this one.
_CERTAIN = 1e-9


class Propensity(NamedTuple):
    """Of the two arms, the controls come first."""

    terms: np.ndarray  # (K, p, n), of the logit
    treated: np.ndarray  # (K, n)
    log_odds: np.ndarray  # (K, n)
    weights: np.ndarray  # (K, 2, n), zero for the other arm's rows and for those that are trimmed
    unmatched: np.ndarray  # (K, n): rows whose effect is wanted, with no like in the other arm


def propensity(samples: Samples) -> Propensity:
    """Fit a logit of the target's higher value on all the other columns, and on the aids."""
    live, target, options = samples.weights > 0, samples.x[:, samples.column], samples.options
    treated = target > np.where(live, target, np.inf).min(axis=1, keepdims=True)
    terms = np.concatenate([np.ones_like(target)[:, None], samples.others, samples.aids], axis=1)
    index = fit_index(Within(terms, samples.weights), treated, "logit")
    scores = expit(np.stack([-index, index], axis=1))
    # The chance of being in the arm that is missing some rows. The treated need only controls.
    everyone = options.effect_on == "all"
    rarest = scores.min(axis=1) if everyone else scores[:, 0]
    kept = live & (rarest >= options.trim)
    inverse = (1.0 if everyone else scores[:, 1:]) / np.maximum(scores, _CERTAIN)
    weights = inverse * np.stack([~treated, treated], axis=1) * (samples.weights * kept)[:, None]
    return Propensity(terms, treated, index, weights, kept & (rarest < _CERTAIN))
