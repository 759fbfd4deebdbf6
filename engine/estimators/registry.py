"""Finds an estimator's code by its name, and imports it only when it is needed.

What an estimator is and allows is declared in `api_schemas/estimator_traits.py`, where specs can
read it too.
"""

from importlib import import_module
from typing import Any

from quantinfer.api_schemas.specs.estimators import EstimatorSpec
from quantinfer.engine.estimators.protocol import Checks, HasInfluence

# Those that are not `ESTIMATOR` in NAME/estimator.py: each one's module, and the object in it.
_ELSEWHERE = {
    "secants": ("quantile_regression.secants", "ESTIMATOR"),
    "least_squares": ("by_cluster.least_squares", "ESTIMATOR"),
    "difference_in_differences": ("by_cluster.least_squares", "ESTIMATOR"),
    "probit": ("by_cluster.binary", "PROBIT"),
    "logit": ("by_cluster.binary", "LOGIT"),
    "panel_differences": ("by_cluster.panel_differences", "ESTIMATOR"),
    "supplied": ("by_cluster.supplied", "ESTIMATOR"),
}


def load_estimator(name: str, offer: type) -> Any:
    """Import an estimator, which must implement `offer`, one of the classes of `protocol`."""
    module, attribute = _ELSEWHERE.get(name, (f"{name}.estimator", "ESTIMATOR"))
    estimator = getattr(import_module(f"{__package__}.{module}"), attribute)
    if offer not in type(estimator).__mro__:
        raise TypeError(f"The estimator {name} does not offer {offer.__name__}.")
    return estimator


def load_checks(spec: EstimatorSpec) -> Checks | None:
    """Import the checks of a multi-step estimator, without JAX. The others have none."""
    if not spec.traits.multi_step:
        return None
    checks: Checks = import_module(f"{__package__}.{spec.estimator}.checks").CHECKS
    return checks


def pooled_estimator(spec: EstimatorSpec) -> HasInfluence[Any]:
    """Return what a spec fits to all its rows: its estimator, in the jackknife if it asks.

    In the jackknife, ordinary quantile regression measures its influence by secants.
    """
    if not spec.jackknifed:
        return load_estimator(spec.estimator, HasInfluence)
    inner = load_estimator(spec.estimator if spec.traits.multi_step else "secants", HasInfluence)
    return import_module(f"{__package__}.jackknife").Jackknife(inner)
