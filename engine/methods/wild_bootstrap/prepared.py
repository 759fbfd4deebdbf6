"""What all the draws of a wild bootstrap share."""

from typing import Any, NamedTuple

import numpy as np

from quantinfer.engine.estimators.protocol import Fitted, Gradients, Perturbs
from quantinfer.engine.estimators.registry import load_estimator
from quantinfer.engine.formula import Design
from quantinfer.engine.methods.wild_bootstrap.inputs import Inputs


class Prepared(NamedTuple):
    """The original fit, and the clusters' gradients that the draws multiply.

    `design` has the outcome measured from its median, and adding `origin` to the coefficients
    undoes that. A model with no constant is not `centred`.
    """

    inputs: Inputs
    design: Design
    origin: np.ndarray
    centred: bool
    start: Fitted
    gradients: list[Gradients]  # none for the paper's own
    left_out: np.ndarray  # see `left_out_variance`
    control_scores: np.ndarray | None  # (C, T), with `relative`


def estimator() -> Perturbs[Any]:
    """Return ordinary quantile regression, the only estimator that this method takes."""
    return load_estimator("quantile_regression", Perturbs)
