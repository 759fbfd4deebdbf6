"""How often the 95% intervals and bands of predictions cover the true quantiles.

python -m benchmarks.predictions [REPLICATIONS]
"""

import sys
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import table_from_arrays
from quantinfer.engine.jobs import job

QUANTILES = np.array([0.1, 0.5, 0.9])
# Low, typical and high for a regressor with mean 2 and a long right tail.
POINTS = np.array([0.5, 2.0, 5.0])


class Setting(NamedTuple):
    title: str
    formula: str
    rows: int
    clusters: int | None = None


SETTINGS = [
    Setting("200 rows", "y ~ x", 200),
    Setting("2,000 rows, a spline", "y ~ ns(x, df=4)", 2000),
    Setting("50 clusters of 20", "y ~ x", 1000, 50),
    Setting("25 clusters of 20, a factor of 10 levels", "y ~ x + C(f)", 500, 25),
]


def draw(setting: Setting, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The error's spread grows with x, and a cluster shares 30% of its variance."""
    rows, clusters = setting.rows, setting.clusters or setting.rows
    g, x = np.arange(rows) * clusters // rows, rng.gamma(2, 1, rows)
    error = np.sqrt(0.3) * rng.normal(size=clusters)[g] + np.sqrt(0.7) * rng.normal(size=rows)
    return {"y": 1 + x + (1 + 0.3 * x) * error, "x": x, "g": g, "f": np.arange(rows) % 10}


def covered(setting: Setting, method: str, seed: int) -> np.ndarray:
    """Return, for each point and quantile, whether the interval and the band cover; NaN if none."""
    fields: dict[str, Any] = {} if method == "fit" else {"draws": 199}
    fields |= {"method": method, "formula": setting.formula, "seed": seed}
    fields |= {"quantiles": QUANTILES.tolist(), "predict_at": {"x": POINTS.tolist()}}
    spec = parse_spec(fields | {"cluster": "g" if setting.clusters else None})
    result = job.run(spec, table_from_arrays(draw(setting, np.random.default_rng(seed))))
    rows = result.predictions or []
    truth = (1 + POINTS[:, None] + np.outer(1 + 0.3 * POINTS, ndtri(QUANTILES))).ravel()
    ends = [(row.ci_lower, row.ci_upper, row.band_lower, row.band_upper) for row in rows]
    lower, upper = np.array(ends, float).T[::2], np.array(ends, float).T[1::2]
    inside = ~((truth < lower) | (truth > upper))
    return np.where(np.isnan(lower) & np.isnan(upper), np.nan, inside).reshape(2, POINTS.size, -1)


def main(replications: int) -> None:
    print("| Design | Method | Intervals: mean | Lowest | Bands: mean | Lowest |")
    print("|---|---|---|---|---|---|")
    for setting in SETTINGS:
        for method in ("fit", "wild_bootstrap", "subsampling"):
            found = np.array([covered(setting, method, seed) for seed in range(replications)])
            rates = [np.nanmean(found[:, 0], axis=0)]
            rates += [] if method == "fit" else [np.nanmean(found[:, 1].min(axis=2), axis=0)]
            cells = [f"{value:.1%}" for each in rates for value in (each.mean(), each.min())]
            print(
                f"| {setting.title} | `{method}` | {' | '.join((*cells, '', '')[:4])} |", flush=True
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 500)
