"""A simulated survey, and the slow pieces that the tests of three estimators share."""

import numpy as np
import pandas as pd
from scipy import stats

import quantinfer
from tests.engine.estimators.panels import QUANTILES, whole_fit
from tests.requirements import shared_data

WAGES = {
    "formula": "log(wage) ~ union + nonwhite + married + education + experience",
    "weights": "weights",
    "cluster": None,
}
UNION = "union[T.yes]"
# Formulas and the fixed effects in them.
MODELS = [("y ~ d + x", ()), ("y ~ d + x | unit", ("unit",))]


def wages():
    return pd.read_csv(shared_data("men8385.csv"))


def survey(size=400, confounding=0.6, seed=0):
    """The treatment d follows x and the unit, and raises every quantile of y by 1."""
    rng, unit = np.random.default_rng(seed), np.arange(size) % 4
    x = rng.normal(size=size)
    d = 1.0 * (confounding * x + 0.2 * unit - 0.3 > rng.logistic(size=size))
    y = d + x + 0.3 * unit + rng.normal(size=size)
    others = {"unit": unit, "region": np.arange(size) // 4 % 6, "w": rng.uniform(0.5, 2, size)}
    return pd.DataFrame({"y": y, "d": d, "x": x} | others)


def run(frame, **fields):
    spec = {"method": "fit", "formula": "y ~ d + x", "quantiles": QUANTILES}
    return quantinfer.run(frame, spec | fields)


def refits(frame, factors, **fields):
    """Return the coefficients of d, (K, T), under (K, n) factors on the frame's rows."""
    whole = whole_fit(frame, **{"formula": "y ~ d + x", "cluster": None} | fields)
    ordered = factors[:, whole.design.source_rows].astype(float)
    found = whole.estimator.reweighted(whole.full, ordered, 1.0)
    return found.coefficients[..., whole.design.terms.index("d")]


def resampled(frame, count=3):
    """Return factors as the pairs bootstrap, a half and exponential weights give them."""
    rng, size = np.random.default_rng(1), len(frame)
    kinds = rng.poisson(1, size), rng.random(size) < 0.5, rng.exponential(size=size)
    factors = np.array(kinds[:count], float)
    return factors, [frame.assign(w=frame.w * each)[each > 0] for each in factors]


def bootstrap_errors(frame, draws=400, **fields):
    factors = np.random.default_rng(2).exponential(size=(draws, len(frame)))
    return refits(frame, factors, **fields).std(axis=0)


def quantile(values, weights, level):
    return np.quantile(values, level, weights=weights, method="inverted_cdf")


def slow_index(x, outcome, weights, link):
    """Fit a probit or logit by iterated least squares, and return its linear predictor."""
    law, index = {"probit": stats.norm, "logit": stats.logistic}[link], np.zeros(len(x))
    for _ in range(40):
        slope, chance, against = law.pdf(index), law.cdf(index), law.sf(index)
        root = slope * np.sqrt(weights / (chance * against))
        working = index + np.where(outcome, against, -chance) / slope
        index = x @ np.linalg.lstsq(x * root[:, None], working * root)[0]
    return index
