"""Every estimator under every way to test it: a case if the pairing is valid, or else a remedy.

Weights, fixed effects and an estimator's options take turns, so that each estimator and each way
meets several of them.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from tests.engine.cases import Case, clustered_columns, quantile_difference


def panel_columns(clusters=8, units=5, seed=0):
    """Units of 8 periods. `d` is chosen in the light of z, z2 and the error, and `a` of x."""
    rng, size = np.random.default_rng(seed), clusters * units * 8
    unit, period = np.divmod(np.arange(size), 8)
    x, z2, taste, noise = rng.normal(size=(4, size))
    cluster, z = unit // units + 1, 1.0 * (period % 2)
    d, a = 1.0 * (4 * z - 2 + 0.3 * z2 + taste > 0), 1.0 * (0.3 * x + rng.normal(size=size) > 0)
    y = 0.3 * (d + a) + 0.5 * x + 0.3 * rng.normal(size=clusters)[cluster - 1] + 0.5 * taste + noise
    ids = {"cluster": cluster, "unit": unit + 1, "period": period, "half": period // 2 % 2 + 1}
    roles = {"treated": 1.0 * (cluster % 2), "post": 1.0 * (period >= 4), "wave": unit}
    drawn = {"w": rng.uniform(0.5, 2, size), "top": rng.uniform(2.5, 3.5, size)}
    return {"y": y, "x": x, "z": z, "z2": z2, "d": d, "a": a} | ids | roles | drawn


COLUMNS = panel_columns()


class Model(NamedTuple):
    """`formula` has a place for fixed effects. `options` take turns."""

    formula: str
    regressors: tuple[str, ...]
    options: tuple[dict, ...] = ({},)
    fields: tuple[tuple[str, str], ...] = ()


_PLAIN = "y ~ a + x{}", ("a", "x")
_HALVED = "y ~ a + x | unit", ("a", "x"), ({},), (("time", "period"),)
MODELS = {
    "quantile_regression": Model(*_PLAIN),
    "instrumental": Model(
        "y ~ x{} | d ~ z + z2",
        ("d", "x", "z", "z2"),
        ({}, {}, {"grid": np.linspace(-2, 3, 11).tolist()}, {}, {}),
    ),
    "moments": Model(*_PLAIN),
    "rif": Model(*_PLAIN, ({}, {"density_bandwidth": 0.4}, {}, {}, {"strict_indicator": True})),
    "reweighted": Model(*_PLAIN, ({}, {"effect_on": "treated"}, {}, {}, {"trim": 0.3})),
    "censored": Model(
        *_PLAIN,
        (
            {"censored_below": -1.75},
            {"censored_below": -1.5, "censored_above": "top"},
            {"censored_below": -1.25},
            {"censored_below": -1.5},
            {"censored_above": "top"},
        ),
    ),
    "quantile_regression jackknife": Model(*_HALVED),
    "moments jackknife": Model(*_HALVED),
}

_DRAWN = {"method": "subsampling", "draws": 9}
_FEW = {"cluster": "cluster", "draws": 99, "alpha": 0.3}
WAYS = {
    "fit": {"method": "fit", "cluster": "unit"},
    "fit rows": {"method": "fit"},
    "without_replacement": _DRAWN | {"cluster": "unit", "subsample_size": 16},
    "with_replacement": _DRAWN | {"sampling": "with_replacement", "subsample_size": 240},
    "blocks": _DRAWN | {"sampling": "blocks", "time": "wave", "subsample_size": 32},
    "pairs": _DRAWN | {"sampling": "pairs", "cluster": "unit"},
    "exponential": _DRAWN | {"sampling": "exponential"},
    "scores": _DRAWN | {"sampling": "scores", "cluster": "unit", "draws": 99},
    "crk within": _FEW | {"method": "crk"},
    "crk between": _FEW | {"method": "crk", "treatment": "treated", "matchings": 4},
    "placebo level": _FEW | {"method": "placebo", "treatment": "treated"},
    "placebo post": _FEW | {"method": "placebo", "treatment": "treated", "post": "post"},
    "fit exogeneity": {"method": "fit", "cluster": "unit", "hypothesis": "exogeneity"},
    "pairs exogeneity": _DRAWN | {"sampling": "pairs", "hypothesis": "exogeneity"},
    "scores exogeneity": _DRAWN | {"sampling": "scores", "hypothesis": "exogeneity"},
    "wild_bootstrap": {"method": "wild_bootstrap", "cluster": "unit", "draws": 9},
    "permutation": {"method": "permutation", "draws": 9},
    "distribution": {"method": "distribution", "draws": 9},
}
_ORDINARY_ONLY = ("wild_bootstrap", "permutation", "distribution")


def remedy(model, way):
    """Return what the refusal of a pairing must name, or None if the pairing is valid."""
    estimator, halved = model.split()[0], "jackknife" in model
    if "exogeneity" in way and estimator != "instrumental":
        return "d ~ z"
    if way in _ORDINARY_ONLY and model != "quantile_regression":
        return "subsampling"
    if halved and way.startswith(("crk", "placebo")):
        return "subsampling"
    if (estimator, way) == ("reweighted", "placebo level"):
        return "crk"
    return None


def spec_of(model, way):
    turn = list(MODELS).index(model) + list(WAYS).index(way)
    formula, _, options, fields = MODELS[model]
    # A cluster's level is what these two compare, and fixed effects would absorb it.
    effects = " | half" * (turn % 3 == 0 and way not in ("crk between", "placebo level"))
    spec = {"estimator": model.split()[0], "formula": formula.format(effects)} | dict(fields)
    spec |= options[turn % len(options)] | ({"weights": "w"} if turn % 2 else {})
    if way.startswith(("crk", "placebo")):
        spec.pop("grid", None)
    return spec | {"quantiles": [0.4, 0.6]} | WAYS[way]


def _case(model, way):
    spec = spec_of(model, way)
    text = " ".join(map(str, spec.values()))
    return Case(
        f"{model}, {way}",
        spec,
        COLUMNS,
        regressors=MODELS[model].regressors,
        ids=tuple(name for name in ("cluster", "unit", "half") if name in text),
        uses_solver=spec["estimator"] in ("quantile_regression", "instrumental", "censored"),
    )


# These two take `time` for their own periods, so no spec asks for them and for the jackknife.
PAIRINGS = [
    (model, way)
    for model, way in product(MODELS, WAYS)
    if not ("jackknife" in model and way in ("blocks", "placebo post"))
]
# The methods' own modules hold the cases of ordinary quantile regression but for these.
_NEW_TO_ORDINARY = ("with_replacement", "blocks", "scores")
_TWO = clustered_columns(size=20)
_STEPS = {("d", q): quantile_difference(_TWO["y"], _TWO["d"], q) for q in (0.4, 0.6)}
_FIT = {"method": "fit", "quantiles": [0.4, 0.6]}

CASES = [
    *(
        _case(model, way)
        for model, way in PAIRINGS
        if remedy(model, way) is None
        and (model != "quantile_regression" or way in _NEW_TO_ORDINARY)
    ),
    Case(
        "instrumental, full compliance",
        _FIT | {"formula": "y ~ 1 | d ~ z"},
        _TWO | {"z": _TWO["d"]},
        regressors=("d", "z"),
        order_statistics=_STEPS,
    ),
    Case(
        "reweighted, two samples",
        _FIT | {"formula": "y ~ d", "estimator": "reweighted"},
        _TWO,
        regressors=("d",),
        order_statistics=_STEPS,
        uses_solver=False,
    ),
    Case(
        "censored, two samples",
        _FIT | {"formula": "y ~ d", "estimator": "censored", "censored_below": -1.25},
        _TWO,
        regressors=("d",),
        order_statistics=_STEPS,
    ),
]
