"""Finds an estimator by its name, and imports it only when it is needed."""

from importlib import import_module
from typing import Any

from quantinfer.api_schemas.specs.estimators import EstimatorSpec
from quantinfer.engine.estimators.protocol import HasInfluence

# Each name's module in this package, and the object in it.
_HOMES = {
    "quantile_regression": ("quantile_regression.estimator", "ESTIMATOR"),
    "secants": ("quantile_regression.secants", "ESTIMATOR"),
    "instrumental": ("instrumental.estimator", "ESTIMATOR"),
    "moments": ("moments.estimator", "ESTIMATOR"),
    "rif": ("rif.estimator", "ESTIMATOR"),
    "reweighted": ("reweighted.estimator", "ESTIMATOR"),
    "censored": ("censored.estimator", "ESTIMATOR"),
    "least_squares": ("by_cluster.least_squares", "ESTIMATOR"),
    "probit": ("by_cluster.binary", "PROBIT"),
    "logit": ("by_cluster.binary", "LOGIT"),
    "panel_differences": ("by_cluster.panel_differences", "ESTIMATOR"),
    "supplied": ("by_cluster.supplied", "ESTIMATOR"),
}


def load_estimator(name: str, offer: type) -> Any:
    """Return an estimator that makes an offer of `protocol`. Specs allow no other pairing."""
    module, attribute = _HOMES[name]
    estimator = getattr(import_module(f"{__package__}.{module}"), attribute)
    if offer not in type(estimator).__mro__:
        raise TypeError(f"The estimator {name} does not offer {offer.__name__}.")
    return estimator


def pooled_estimator(spec: EstimatorSpec) -> HasInfluence[Any]:
    """Return what a spec fits to all its rows: its estimator, in the jackknife if it asks."""
    small_effects = spec.jackknifed and spec.estimator == "quantile_regression"
    estimator: HasInfluence[Any] = load_estimator(
        "secants" if small_effects else spec.estimator, HasInfluence
    )
    if spec.jackknifed:
        estimator = import_module(f"{__package__}.jackknife").Jackknife(estimator)
    return estimator
