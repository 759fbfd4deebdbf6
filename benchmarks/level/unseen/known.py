"""Designs like those on which release 0.4.0 failed. They were used for tuning."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from benchmarks.level.unseen.designs import Columns

_OUTER = [0.1, 0.5, 0.9]


class KnownDesign(NamedTuple):
    """`columns` draws a dataset with no effect, and `asked` is what the user asks of advice."""

    name: str
    columns: Callable[[np.random.Generator], Columns]
    asked: dict[str, Any]

    def features(self) -> dict[str, Any]:
        return {"name": self.name}

    def request(self) -> dict[str, Any]:
        return self.asked

    def completed(self, advised: dict[str, Any]) -> dict[str, Any]:
        return advised


def integer_score(rng: np.random.Generator) -> Columns:
    a, post = rng.integers(2, size=(2, 800))
    y = a + post + np.round(1.5 * rng.standard_normal(800))
    return {"y": y, "a": a, "post": post, "d": a * post}


def rating(rng: np.random.Generator) -> Columns:
    a, post = rng.integers(2, size=(2, 2000))
    latent = 3.6 + 1.4 * (0.5 * a + 0.3 * post + rng.standard_normal(2000))
    return {"y": np.clip(np.round(latent), 1, 7), "a": a, "post": post, "d": a * post}


def confounded_count(rng: np.random.Generator) -> Columns:
    x = rng.lognormal(0, 0.7, 800)
    d = 1.0 * (rng.random(800) < expit(1.5 * x - 2))
    return {"y": np.minimum(rng.poisson(1 + 2 * x), 19), "x": x, "d": d}


def small_arm(rng: np.random.Generator, treated: int = 40, rows: int = 300) -> Columns:
    return {"y": rng.lognormal(size=rows), "d": 1.0 * (np.arange(rows) < treated)}


def informative_sizes(rng: np.random.Generator) -> Columns:
    shocks = rng.standard_normal(40)
    cluster = np.arange(40).repeat(np.ceil(10 * np.exp(0.6 * shocks)).astype(int))
    y = shocks[cluster] + rng.standard_normal(cluster.size)
    return {"y": y, "cluster": cluster, "d": 1.0 * (cluster < 20)}


def rising_spread(rng: np.random.Generator, rows_per_cell: int = 10) -> Columns:
    """Three cohorts of 5 among 25 states adopt a policy in years 3, 4 and 5 of 8."""
    state, year = np.divmod(np.arange(25 * 8).repeat(rows_per_cell), 8)
    event_time = np.where(state < 15, np.clip(year - 3 - state // 5, -3, 2), -1)
    y = 0.1 * rng.standard_normal(25)[state] + (0.3 + 0.1 * year) * rng.standard_normal(year.size)
    return {"y": y, "state": state, "year": year, "event_time": event_time}


def many_controls(rng: np.random.Generator) -> Columns:
    x = rng.standard_normal((30, 200))
    found = {f"x{k}": each for k, each in enumerate(x)}
    return found | {"y": rng.standard_normal(200), "d": 1.0 * (np.arange(200) < 100)}


_TWO_BY_TWO = {"formula": "y ~ d + a + post", "quantiles": [0.25, 0.5, 0.75]}
KNOWN = [
    KnownDesign(
        "A 2 × 2 difference in differences of an integer score", integer_score, _TWO_BY_TWO
    ),
    KnownDesign("The same of a rating from 1 to 7", rating, _TWO_BY_TWO),
    KnownDesign(
        "A count, confounded by a skewed control",
        confounded_count,
        _TWO_BY_TWO | {"formula": "y ~ d + x"},
    ),
    KnownDesign(
        "40 of 300 lognormal rows treated, one-sided",
        small_arm,
        {"formula": "y ~ d", "quantiles": _OUTER, "alternative": "less"},
    ),
    KnownDesign(
        "40 clusters whose sizes grow with their shocks",
        informative_sizes,
        {"formula": "y ~ d", "quantiles": _OUTER, "cluster": "cluster"},
    ),
    KnownDesign(
        "An event study's first lead, with a spread that rises in all states",
        rising_spread,
        {"formula": "y ~ C(event_time, ref=-1) | state + year", "cluster": "state"}
        | {"quantiles": [0.1, 0.9], "target": "C(event_time, ref=-1)[T.-3]"},
    ),
    KnownDesign(
        "30 controls and 200 rows",
        many_controls,
        {"formula": f"y ~ d + {' + '.join(f'x{k}' for k in range(30))}", "quantiles": [0.5]},
    ),
    KnownDesign(
        "8 of 400 rows treated",
        partial(small_arm, treated=8, rows=400),
        {"formula": "y ~ d", "quantiles": [0.5]},
    ),
]
