"""Propensity scores, and the weights that make two arms alike. Imports no JAX."""

from typing import NamedTuple

import numpy as np
from scipy.special import logit

from quantinfer.engine.estimators.samples import Samples
from quantinfer.engine.stats.logit import Index, fit_index

# Odds beyond the exponential of this are as good as infinite, and can still be squared.
_LONGEST = 100.0


class Propensity(NamedTuple):
    """The propensity scores of K samples, and the weights from them. The controls come first."""

    terms: np.ndarray  # (K, p, n), of the logit
    treated: np.ndarray  # (K, n)
    log_odds: Index
    kept: np.ndarray  # (K, n): the rows that are not trimmed
    weights: np.ndarray  # (K, 2, n), zero for the other arm's rows and for those that are trimmed
    unmatched: np.ndarray  # (K, n): rows whose effect is wanted, with no like in the other arm


def propensity(samples: Samples, whole: Propensity | None = None) -> Propensity:
    """Fit each sample's logit of treatment on the controls, and return inverse propensity weights.

    `whole` is the full sample's fit, from which a resample's starts.
    """
    live, target, options = samples.weights > 0, samples.x[:, samples.column], samples.options
    treated = target > np.where(live, target, np.inf).min(axis=1, keepdims=True)
    terms = np.concatenate([samples.others, samples.propensity_terms], axis=1)
    if not (terms[:, :1] == 1).all() or not terms.shape[1]:
        terms = np.concatenate([np.ones_like(target)[:, None], terms], axis=1)
    fit = fit_index(terms, treated, samples.weights, "logit", whole and whole.log_odds)
    # The odds against the arm that may lack a row's like. The treated need only controls.
    everyone = options.effect_on == "all"
    against = np.abs(fit.values) if everyone else fit.values
    kept = live & (against <= -logit(options.trim))
    odds = np.exp(np.where(treated, -fit.values, fit.values).clip(max=_LONGEST))
    own = (1 + odds if everyone else np.where(treated, 1.0, odds)) * (samples.weights * kept)
    weights = np.stack([own * ~treated, own * treated], axis=1)
    return Propensity(terms, treated, fit, kept, weights, kept & (against == np.inf))
