"""Finds an estimator by its name, and imports it only when it is needed."""

from importlib import import_module
from typing import Any

from quantinfer.api_schemas.specs.estimators import EstimatorSpec
from quantinfer.engine.estimators.protocol import Scores

# Each name's module in this package, and the object in it.
_HOMES = {
    "quantile_regression": ("quantile_regression", "ESTIMATOR"),
    "secants": ("secants", "ESTIMATOR"),
    "instrumental": ("instrumental", "ESTIMATOR"),
    "moments": ("moments", "ESTIMATOR"),
    "rif": ("rif", "ESTIMATOR"),
    "reweighted": ("reweighted", "ESTIMATOR"),
    "censored": ("censored", "ESTIMATOR"),
    "least_squares": ("least_squares", "ESTIMATOR"),
    "probit": ("binary", "PROBIT"),
    "logit": ("binary", "LOGIT"),
    "panel_differences": ("panel_differences", "ESTIMATOR"),
    "supplied": ("supplied", "ESTIMATOR"),
}


def load_estimator(name: str, offer: type) -> Any:
    """Return an estimator that makes an offer of `protocol`. Specs allow no other pairing."""
    module, attribute = _HOMES[name]
    estimator = getattr(import_module(f"{__package__}.{module}"), attribute)
    if offer not in type(estimator).__mro__:
        raise TypeError(f"The estimator {name} does not offer {offer.__name__}.")
    return estimator


def pooled_estimator(spec: EstimatorSpec) -> Scores[Any]:
    """Return what a spec fits to all its rows: its estimator, in the jackknife if it asks."""
    small_effects = spec.jackknifed and spec.estimator == "quantile_regression"
    estimator: Scores[Any] = load_estimator("secants" if small_effects else spec.estimator, Scores)
    if spec.jackknifed:
        estimator = import_module(f"{__package__}.jackknife").Jackknife(estimator)
    return estimator
