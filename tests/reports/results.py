"""Small real results of every method, each computed once."""

from functools import cache

import numpy as np

import quantinfer

HTML = '<img src=x onerror="alert(1)">'
LATEX = r"\input{x} $\frac{$ 5% a_b & c|d"
FORMULA = "=SUM(1;2)"
MARKUP = "[bold]x[/red] *y* [a](b) \x1b[2J"
QUANTILES = [0.25, 0.5, 0.75]


def columns(n_clusters=8, size=15):
    """d varies within clusters, and `treated` between them. Each raises y by 1."""
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(n_clusters), size)
    d, treated = np.arange(cluster.size) % 2, cluster % 2
    period = np.arange(cluster.size) % 3
    y = d + treated + rng.normal(size=cluster.size)
    return {"y": y, "d": d, "treated": treated, "cluster": cluster, "t": period}


def hostile_columns():
    """Names and ids that mean something to a browser, TeX, a spreadsheet or a terminal."""
    plain = columns()
    ids = np.array([HTML, LATEX, FORMULA, MARKUP, "+1 a", "@b", "-c", "_d"])
    return {LATEX: plain["y"], HTML: plain["d"], FORMULA: ids[plain["cluster"]]}


_MODEL = {"formula": "y ~ d", "cluster": "cluster", "quantiles": QUANTILES}
_BETWEEN = {"formula": "y ~ 1", "cluster": "cluster", "treatment": "treated"}
SPECS = {
    "fit": {"method": "fit"} | _MODEL,
    "sandwich": {"method": "fit", "standard_errors": "cluster"} | _MODEL,
    "no_errors": {"method": "fit", "standard_errors": "none"} | _MODEL,
    "wild_bootstrap": {"method": "wild_bootstrap", "draws": 199} | _MODEL,
    "one_quantile": {"method": "wild_bootstrap", "draws": 199} | _MODEL | {"quantiles": [0.5]},
    "crk": {"method": "crk"} | _MODEL,
    "one_sided": {"method": "crk", "alternative": "greater"} | _MODEL,
    "crk_between": {"method": "crk", "quantiles": QUANTILES} | _BETWEEN,
    "placebo": {"method": "placebo", "comparisons": ["ibragimov_muller"]} | _BETWEEN,
    "subsampling": {"method": "subsampling", "draws": 99, "sampling": "pairs"} | _MODEL,
    "distribution": {"method": "distribution", "draws": 199} | _MODEL,
    "decomposition": _MODEL
    | {"method": "decomposition", "formula": "y ~ treated", "group": "d", "draws": 99}
    | {"estimator": "rif", "measures": ["mean", "q75-q25"]},
    "event_study": _MODEL
    | {"method": "event_study", "formula": "y ~ I(cluster < 6 & t > cluster % 2)", "time": "t"}
    | {"estimator": "quantile_did", "measures": ["mean"], "draws": 99},
    "subgroups": {"method": "permutation", "formula": "y ~ d", "subgroups": ["treated"]},
    "simulation": {
        "method": "simulation",
        "process": {"name": "clustered", "assignment": "within"},
        "grid": {"clusters": [6, 8], "effect": [0, 2]},
        "methods": [{"method": "crk"} | _MODEL],
        "replications": 10,
    },
}


@cache
def result(name):
    data = None if name == "simulation" else columns()
    return quantinfer.run(data, SPECS[name], seed=1, progress=False)


@cache
def hostile(method, target=HTML):
    data = {
        (target if name == HTML else name): values for name, values in hostile_columns().items()
    }
    spec = {"formula": f"`{LATEX}` ~ `{target}`", "cluster": FORMULA, "quantiles": QUANTILES}
    if target == FORMULA:
        data, spec = hostile_columns(), spec | {"cluster": None}
        data[FORMULA] = data.pop(HTML)
    return quantinfer.run(data, spec, method=method, seed=1, progress=False)
