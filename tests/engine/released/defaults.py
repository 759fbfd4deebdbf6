"""Seeded jobs and requests for advice, with defaults. Run with release 0.4.0, this wrote
defaults.json. Never rewrite that file: a later release freezes its jobs in a file of its own.
"""

import json
from pathlib import Path

import numpy as np

import quantinfer

RESULTS = Path(__file__).with_name("defaults.json")


def columns():
    """A panel of 12 clusters of 4 units over 8 periods, with an outcome for each kind of job."""
    rng, size = np.random.default_rng(4), 384
    unit, period = np.divmod(np.arange(size), 8)
    cluster = unit // 4
    x, z2, taste, noise = rng.normal(size=(4, size))
    z, d = 1.0 * (period % 2), 1.0 * (0.3 * x + rng.normal(size=size) > 0)
    chosen = 1.0 * (3 * z - 1.5 + 0.3 * z2 + taste > 0)
    y = 0.3 * (d + chosen) + 0.5 * x + 0.3 * rng.normal(size=12)[cluster] + 0.5 * taste + noise
    treated, post = 1.0 * (cluster < 5), 1.0 * (period >= 4)
    return (
        {"y": y, "count": np.round(2 * np.exp(y / 2)), "yes": 1.0 * (y > 0.3)}
        | {"capped": np.minimum(y, 1.5), "x": x, "z": z, "z2": z2, "d": d, "chosen": chosen}
        | {"cluster": cluster, "unit": unit, "period": period, "half": period // 2 % 2}
        | {"treated": treated, "post": post, "policy": treated * post, "odd": 1.0 * (cluster % 2)}
        | {"staggered": 1.0 * (cluster < 8) * (period >= 3 + 2 * (cluster % 2))}
        | {"pair": cluster // 2, "uneven": np.floor(np.sqrt(unit)), "row": np.arange(size)}
        | {"lopsided": np.where(cluster < 6, cluster // 3, cluster), "rare": 1.0 * (unit < 3)}
        | {"w": rng.uniform(0.5, 2, size), "copies": rng.integers(1, 4, size)}
    )


_ROWS = {"formula": "y ~ d + x", "quantiles": [0.3, 0.5, 0.7]}
_UNITS, _CLUSTERS = _ROWS | {"cluster": "unit"}, _ROWS | {"cluster": "cluster"}
_BETWEEN = _CLUSTERS | {"formula": "y ~ x", "treatment": "treated"}
_POLICY = _CLUSTERS | {"formula": "y ~ policy | cluster + period"}
_CONTRASTS = {"restrictions": ["d - x", "x = 0.5"]}
_TWO_WAY = {"cluster": "unit + period"}
_DRAWS = {"draws": 39}
_CHECK = {"check": True, "check_replications": 10, "alpha": 0.3}
_INSTRUMENTS = {"formula": "y ~ x | chosen ~ z + z2"}
_ESTIMATORS = {
    "instrumental": _INSTRUMENTS,
    "moments": {"estimator": "moments", "formula": "y ~ d + x | half"},
    "rif": {"estimator": "rif", "weights": "w"},
    "reweighted": {"estimator": "reweighted"},
    "censored": {"estimator": "censored", "formula": "capped ~ d + x", "censored_above": 1.5},
}
_JACKKNIFE = {"formula": "y ~ d + x | unit", "time": "period"}


def _study(process, formula="y ~ d", **fields):
    methods = [{"method": "fit", "formula": formula, "quantiles": [0.5]}]
    return {"process": process, "methods": methods, "replications": 3} | fields


_VARIANTS = {
    "fit": {
        "rows": _ROWS,
        "tail": _ROWS | {"quantiles": [0.01, 0.5], "formula": "y ~ rare + x"},
        "tied": _ROWS | {"formula": "count ~ d"},
        "jitter": _ROWS | {"formula": "count ~ d", "jitter": True, "standard_errors": "kernel"},
        "iid": _ROWS | {"standard_errors": "iid", "weights": "copies", "weight_type": "frequency"},
        "rank": _CLUSTERS | {"standard_errors": "rank"},
        "units": _UNITS | {"weights": "w", "predict_at": {"d": [0, 1]}, "scatter_rows": 3},
        "uneven": _ROWS | {"cluster": "uneven", "formula": "y ~ d + x | unit"},
        "policy": _POLICY,
        "two_way": _ROWS | _TWO_WAY | _CONTRASTS,
        "constant": _UNITS | {"hypothesis": "constant_effect"},
        "exogeneity": _UNITS | _INSTRUMENTS | {"hypothesis": "exogeneity"},
        "weak": _ROWS | {"formula": "y ~ x | chosen ~ z2", "quantiles": [0.5]},
        "jackknife": _UNITS | _JACKKNIFE,
        "moments_jackknife": _UNITS | _JACKKNIFE | {"estimator": "moments"},
        "check": _UNITS | _CHECK,
        "check_tied": _ROWS | _CHECK | {"formula": "count ~ d", "standard_errors": "kernel"},
        **{name: _UNITS | fields for name, fields in _ESTIMATORS.items()},
        **{f"check_{name}": _ROWS | _CHECK | _ESTIMATORS[name] for name in ("rif", "censored")},
    },
    "wild_bootstrap": {
        name: _DRAWS | fields
        for name, fields in {
            "units": _UNITS | {"predict_at": {"d": [0, 1]}, "scatter_rows": 0},
            "effects": _CLUSTERS | {"formula": "y ~ d + x | unit", "joint_band": ["d", "x"]},
            "contrasts": _UNITS | _CONTRASTS | {"statistic": "cramer_von_mises"},
            "constant": _UNITS | {"hypothesis": "constant_effect", "weighting": "analytic"},
            "tied": _ROWS | {"formula": "count ~ d", "weighting": "none", "pointwise": "normal"},
            "two_way": _ROWS | _TWO_WAY | {"weights": "w", "alternative": "greater"},
            "policy": _POLICY,
            "check": _CLUSTERS | _CHECK | {"formula": "y ~ treated + x"},
        }.items()
    },
    "subsampling": {
        name: _DRAWS | fields
        for name, fields in {
            "rows": _ROWS | {"joint_band": ["d", "x"]},
            "pairs": _UNITS | _CONTRASTS | {"sampling": "pairs"},
            "predictions": _UNITS | {"predict_at": {"x": [0, 1]}, "scatter_rows": 0},
            "shift": _ROWS | {"hypothesis": "constant_effect", "shift_estimator": "least_squares"},
            "location_scale": _UNITS | {"hypothesis": "location_scale", "sampling": "exponential"},
            "blocks": _ROWS | {"sampling": "blocks", "time": "unit"},
            "strata": _ROWS | {"strata": "cluster", "weighting": "interquartile"},
            "two_way": _ROWS | _TWO_WAY | {"sampling": "exponential", "pointwise": "normal"},
            "scores": _UNITS | {"sampling": "scores", "alternative": "less"},
            "jackknife": _UNITS | _JACKKNIFE | {"sampling": "pairs"},
            "exogeneity": _UNITS
            | _INSTRUMENTS
            | {"sampling": "scores", "hypothesis": "exogeneity"},
            **{
                name: _UNITS | fields | {"sampling": "pairs"}
                for name, fields in _ESTIMATORS.items()
            },
        }.items()
    },
    "crk": {
        "within": _CLUSTERS,
        "studentized": _CLUSTERS | {"studentize": True, "cluster": "uneven"},
        "between": _BETWEEN | {"matchings": 20, "alpha": 0.2},
        "lopsided": _BETWEEN
        | {"matchings": 10, "alpha": 0.3, "cluster": "lopsided"}
        | {"treatment": "cluster < 6", "quantiles": [0.1, 0.5]},
        "pairs": _BETWEEN | {"treatment": "odd", "pair": "pair"},
        "panel": _BETWEEN
        | {"formula": "y ~ 1", "unit": "unit", "time": "period"}
        | {"periods": [1, 3, 5], "matchings": 20},
        "check": _CLUSTERS | _CHECK,
        **{name: _ROWS | fields | {"cluster": "pair"} for name, fields in _ESTIMATORS.items()},
    },
    "placebo": {
        "level": _BETWEEN,
        "post": _BETWEEN | {"quantiles": [0.5], "post": "post"},
        "policy": _POLICY,
        "staggered": {"formula": "y ~ staggered | cluster + period", "cluster": "cluster"},
        "lopsided": _BETWEEN | {"cluster": "lopsided", "treatment": "cluster < 6"},
        "comparisons": {"formula": "y ~ x", "cluster": "cluster", "treatment": "odd"}
        | {"comparisons": ["ibragimov_muller", "canay_romano_shaikh", "wild_cluster_bootstrap"]},
        "probit": {"formula": "yes ~ 1", "cluster": "cluster", "treatment": "odd"}
        | {"estimator": "probit"},
        "rif": _BETWEEN | {"estimator": "rif", "post": "post"},
        "check": _POLICY | _CHECK | {"quantiles": [0.5]},
    },
    "permutation": {
        name: _ROWS | _DRAWS | fields
        for name, fields in {
            "covariates": {},
            "koenker_xiao": {"formula": "y ~ d", "test": "koenker_xiao"},
            "holm": {"formula": "y ~ d", "subgroups": "treated"},
            "westfall_young": {"subgroups": "half", "multiple_testing": "westfall_young"},
            "tied": {"formula": "count ~ d", "strata": "cluster", "quantiles": [0.5, 0.8, 0.9]},
            "clusters": {"formula": "y ~ treated", "cluster": "cluster", "test": "classical"},
            "check": _CHECK | {"formula": "y ~ d"},
        }.items()
    },
    "distribution": {
        name: _DRAWS | fields
        for name, fields in {
            "count": _ROWS | {"formula": "count ~ d"},
            "effects": _CLUSTERS | {"formula": "count ~ d + x | cluster", "weights": "w"},
            "binary": _CLUSTERS | {"formula": "yes ~ treated", "alternative": "greater"},
            "check": _UNITS | _CHECK | {"formula": "count ~ d"},
        }.items()
    },
    "simulation": {
        "clustered": {
            "process": {"name": "clustered", "clusters": 8, "assignment": "within"},
            "grid": {"effect": [0, 2]},
            "replications": 3,
            "methods": [
                _CLUSTERS | {"method": name, "formula": "y ~ d"} | more
                for name, more in {"crk": {}, "fit": {}, "wild_bootstrap": _DRAWS}.items()
            ],
        },
        "hagemann_2017": _study({"name": "hagemann_2017"}, "y ~ x + x2"),
        "hagemann_2018": _study({"name": "hagemann_2018_linear"}),
        "hagemann_2023": _study({"name": "hagemann_2023_between"}),
        "chernozhukov": _study({"name": "chernozhukov_fernandez_val_2005"}),
        "chung_olivares": _study({"name": "chung_olivares", "errors": "lognormal"}),
        "field_study": _study({"name": "field_study", "periods": 4, "assignment": "after"}),
        "observational": _study(
            {"name": "observational", "assignment": "chosen"}, "y ~ 1 | d ~ z1"
        ),
        "placebo_assignment": _study({"name": "placebo_assignment", "outcome": "y"}),
    },
    "advice": {
        "rows": {"formula": "y ~ d + x"},
        "target": {"target": "d", "cluster": "cluster"},
        "within": {"formula": "y ~ d + x", "cluster": "cluster"},
        "many": {"formula": "y ~ d + x | unit", "cluster": "unit"},
        "between": {"formula": "y ~ treated + x", "cluster": "cluster"},
        "policy": {"formula": "y ~ policy | cluster + period", "cluster": "cluster"},
        "staggered": {"formula": "y ~ staggered | cluster + period", "cluster": "cluster"},
        "count": {"formula": "count ~ d", "cluster": "unit", "weights": "w"},
        "capped": {"formula": "capped ~ d + x", "cluster": "unit"},
        "instruments": _INSTRUMENTS | {"cluster": "unit"},
    },
}
JOBS = {
    f"{method}_{name}": spec if method == "advice" else {"method": method, "seed": 5} | spec
    for method, specs in _VARIANTS.items()
    for name, spec in specs.items()
}


def run(spec):
    """Return the result of a job as JSON, or the advice if the spec names no method."""
    if "method" not in spec:
        return quantinfer.advise(columns(), **spec).model_dump(mode="json")
    generated = "process" in spec and spec["process"]["name"] != "placebo_assignment"
    result = quantinfer.run(None if generated else columns(), spec, progress=False, threads=1)
    return result.model_dump(mode="json", exclude={"provenance"})


def _shortened(digits):
    return float(f"{float(digits):.11g}")


if __name__ == "__main__":
    results = json.loads(
        json.dumps({name: run(spec) for name, spec in JOBS.items()}), parse_float=_shortened
    )
    lines = (f'"{name}": {json.dumps(result)}' for name, result in results.items())
    RESULTS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
