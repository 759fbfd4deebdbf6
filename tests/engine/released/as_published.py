"""Seeded jobs of every method. Run with release 0.2.0, this wrote as_published.json."""

import json
from pathlib import Path

import numpy as np

import quantinfer

RESULTS = Path(__file__).with_name("as_published.json")


def columns():
    rng = np.random.default_rng(2)
    cluster, row = np.repeat(np.arange(12), 18), np.arange(216)
    x, d = rng.normal(size=216), (row % 3 == 0) * 1.0
    y = 0.4 * d + x + 0.5 * rng.normal(size=12)[cluster] + rng.normal(size=216)
    return (
        {"y": y, "x": x, "d": d, "cluster": cluster, "treated": (cluster < 5) * 1.0}
        | {"count": np.round(2 * np.exp(y / 2)), "yes": (rng.random(216) < 0.5) * 1.0}
        | {"w": np.exp(rng.normal(size=216) / 2), "unit": row // 3, "year": row % 3}
        | {"post": (row % 3 == 2) * 1.0, "pair": cluster // 2, "odd": cluster % 2 * 1.0}
    )


_ROWS = {"formula": "y ~ d + x", "quantiles": [0.25, 0.5, 0.8]}
_CLUSTERS = _ROWS | {"cluster": "cluster"}
_EFFECTS = {"formula": "y ~ x + yes | cluster + year"}
_TWO = {"restrictions": [{"terms": {"d": 1}}, {"terms": {"x": 1}, "null": 1}]}
_BETWEEN = _CLUSTERS | {"treatment": "treated", "formula": "y ~ x"}
_VARIANTS = {
    "fit": [
        _ROWS,
        _ROWS | {"standard_errors": "iid", "weights": "w"},
        _ROWS | _EFFECTS,
        _ROWS | {"formula": "count ~ d", "standard_errors": "kernel"},
        _CLUSTERS | {"weights": "w", "alternative": "greater"},
    ],
    "wild_bootstrap": [
        _CLUSTERS | {"draws": 39} | more
        for more in (
            {},
            _EFFECTS,
            _TWO | {"statistic": "cramer_von_mises"},
            {"quantiles": [0.5], "pointwise": "normal", "weights": "w"},
            {"hypothesis": "constant_effect", "weighting": "analytic"},
            {"formula": "count ~ d", "weighting": "none", "cluster": None},
        )
    ],
    "subsampling": [
        _ROWS | {"draws": 39} | more
        for more in (
            {},
            {"formula": "count ~ d", "sampling": "pairs", "pointwise": "normal"},
            {"hypothesis": "location_scale", "sampling": "exponential", "cluster": "cluster"},
            _TWO | {"recenter": False, "critical_adjustment": 1},
            {"hypothesis": "constant_effect", "shift_estimator": "least_squares"},
        )
    ],
    "crk": [
        _CLUSTERS,
        _CLUSTERS | {"formula": "count ~ d"},
        _BETWEEN | {"matchings": 20, "alpha": 0.2},
        _BETWEEN | {"treatment": "odd", "pair": "pair"},
        _BETWEEN | {"formula": "y ~ 1", "unit": "unit", "time": "year", "matchings": 20},
    ],
    "placebo": [
        _BETWEEN,
        _BETWEEN | {"quantiles": [0.5], "post": "post"},
        {"formula": "y ~ x", "cluster": "cluster", "treatment": "odd"}
        | {"comparisons": ["ibragimov_muller", "canay_romano_shaikh", "wild_cluster_bootstrap"]},
        {"formula": "yes ~ 1", "cluster": "cluster", "treatment": "odd", "estimator": "logit"}
        | {"comparisons": ["canay_romano_shaikh"]},
    ],
    "permutation": [
        _ROWS | {"draws": 39} | more
        for more in (
            {},
            {"formula": "y ~ d", "test": "koenker_xiao"},
            {"formula": "y ~ d", "subgroups": "treated"},
            {"formula": "count ~ d", "test": "classical", "strata": "cluster"},
        )
    ],
    "simulation": [
        {"process": {"name": "clustered", "clusters": 8, "assignment": "within"}}
        | {"grid": {"effect": [0, 2]}, "replications": 3}
        | {"methods": [_CLUSTERS | {"method": name, "formula": "y ~ d"} for name in ("crk", "fit")]}
    ],
}
JOBS = {
    f"{method}_{number}": {"method": method, "seed": 5} | spec
    for method, specs in _VARIANTS.items()
    for number, spec in enumerate(specs, 1)
}


def run(spec):
    data = None if "process" in spec else columns()
    result = quantinfer.run(data, spec, progress=False, threads=1)
    return result.model_dump(mode="json", exclude={"provenance"})


if __name__ == "__main__":
    lines = (f'"{name}": {json.dumps(run(spec))}' for name, spec in JOBS.items())
    RESULTS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
