"""The inference process v(τ) = R β(τ) - r(τ), with whatever r(τ) leaves open estimated.

Chernozhukov and Fernández-Val (2005), equation (3). The same function serves the data and every
draw, so the draws carry the error of that estimate too.
"""

import numpy as np

from quantinfer.engine.formula import Design
from quantinfer.engine.methods.subsampling.inputs import Inputs
from quantinfer.engine.solver import Fits
from quantinfer.engine.stats.least_squares import Within

# A mean quantile function that moves by less than this share of its size is flat.
_FLAT = 1e-11


def nuisance(
    inputs: Inputs, factors: np.ndarray, fits: Fits, exogenous_fit: Fits | None
) -> np.ndarray:
    """Return, for B resamples, the estimates that the hypothesis needs beside their coefficients.

    Those are the ordinary fit for exogeneity, the mean fitted quantiles for a location-scale shift,
    or the least squares coefficients for a shift. Otherwise there are none.
    """
    spec, design = inputs.spec, inputs.design
    if exogenous_fit is not None:
        return exogenous_fit.coefficients[..., : design.n_reported].reshape(len(factors), -1)
    if spec.hypothesis != "location_scale" and spec.shift_estimator != "least_squares":
        return np.empty((len(factors), 0))
    weights = factors if design.weights is None else factors * design.weights[None]
    if spec.hypothesis == "location_scale":
        return _mean_quantiles(design, weights, fits)
    return np.array([_least_squares(design, row)[: inputs.design.n_reported] for row in weights])


def inference_process(inputs: Inputs, coefficients: np.ndarray, extra: np.ndarray) -> np.ndarray:
    """Return the process v(τ) that is zero under the hypothesis, (B, T, h).

    It is R β(τ) - r(τ) for coefficients (B, T, p), less the part that the hypothesis leaves free.
    `extra` is their `nuisance`.
    """
    spec, (matrix, values, *_) = inputs.spec, inputs.hypothesis
    process = np.einsum("thp,btp->bth", matrix, coefficients) - values[None]
    if spec.hypothesis == "no_effect":
        return process
    if spec.hypothesis == "exogeneity":
        return process - np.einsum("thp,btp->bth", matrix, extra.reshape(coefficients.shape))
    if spec.shift_estimator == "least_squares":
        return process - (extra @ matrix.mean(axis=0).T - values.mean(axis=0)[None])[:, None]
    process = process - process.mean(axis=1, keepdims=True)
    if spec.hypothesis == "constant_effect":
        return process
    # In a location-scale model every coefficient is a straight line in the errors' quantile
    # function, and so in the fitted quantile at the mean of the regressors.
    curve = extra - extra.mean(axis=1, keepdims=True)
    length = np.linalg.norm(curve, axis=1, keepdims=True)
    flat = length <= _FLAT * np.linalg.norm(extra, axis=1, keepdims=True)
    curve = (curve / np.where(flat, np.inf, length))[:, :, None]
    return process - curve * np.sum(curve * process, axis=1, keepdims=True)


def _mean_quantiles(design: Design, weights: np.ndarray, fits: Fits) -> np.ndarray:
    """Average the fitted quantiles over each resample's rows, where all of them are identified."""
    shares = weights / weights.sum(axis=1, keepdims=True)
    terms = shares @ design.x
    if design.dummies is not None:
        terms = np.hstack([terms, list(map(design.dummies.sums, shares))])
    means = np.einsum("btp,bp->bt", fits.coefficients, terms)
    if design.groups is None:
        return means
    by_group = np.array([np.bincount(design.groups, row) for row in shares])
    return means + np.einsum("btg,bg->bt", fits.effects, by_group)


def _least_squares(design: Design, weights: np.ndarray) -> np.ndarray:
    """Return the least squares coefficients of the design under one resample's (n,) weights."""
    rows = np.flatnonzero(weights)
    groups = None if design.groups is None else design.groups[None, rows]
    dummies = [design.dummies.take(rows)] if design.dummies else []
    within = Within(design.x[rows].T[None], weights[None, rows], groups, design.n_groups, dummies)
    return within.fit(design.y[None, None, rows]).coefficients[0, 0]
