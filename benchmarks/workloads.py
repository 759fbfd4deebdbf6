"""The data that the solver is timed on."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
STAR_TERMS = ["small", "regaide", "black", "girl", "poor", "tblack", "texp", "tmasters"]
# Rows, terms and clusters.
SYNTHETIC = {
    "tiny": (100, 3, 10),
    "small": (500, 3, 50),
    "medium": (5_000, 10, 250),
    "large": (50_000, 10, 1_000),
}


class Workload(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    clusters: np.ndarray
    groups: np.ndarray | None = None

    def dense(self) -> np.ndarray:
        """Return the design with its fixed effects as dummies, as the peers need it."""
        if self.groups is None:
            return self.x
        return np.hstack([self.x, np.eye(self.groups.max() + 1)[self.groups]])


def synthetic(n_rows: int, n_terms: int, n_clusters: int) -> Workload:
    """Regressors and errors are half cluster effect and half noise; errors are heteroskedastic."""
    rng = np.random.default_rng(0)
    clusters = np.arange(n_rows) * n_clusters // n_rows
    x = rng.normal(size=(n_rows, n_terms))
    x += rng.normal(size=(n_clusters, n_terms))[clusters]
    x /= np.sqrt(2)
    errors = x[:, 0] * (1 + 0.5 * np.abs(x[:, 1]))
    x[:, 0] = 1
    return Workload(x, x.sum(1) + errors, clusters)


def star() -> Workload | None:
    """Project STAR with school effects, clustered by class; None if the file is absent."""
    if not (DATA / "star.csv").exists():
        return None
    frame = pd.read_csv(DATA / "star.csv")
    clusters, groups = (pd.factorize(frame[name])[0] for name in ("classid", "school"))
    return Workload(frame[STAR_TERMS].to_numpy(float), frame["pscore"].to_numpy(), clusters, groups)


def star_example() -> Workload:
    """The README's example: Project STAR's tied test scores on three dummies, by school."""
    frame = pd.read_csv(Path(__file__).resolve().parents[1] / "examples" / "star.csv")
    x = np.column_stack([np.ones(len(frame)), frame[["small", "aide", "girl"]]])
    return Workload(x, frame["score"].to_numpy(float), pd.factorize(frame["school"])[0])


def panel(n_units: int, n_periods: int) -> Workload:
    """Staggered treatment and one control, with effects for units and periods."""
    rng = np.random.default_rng(0)
    units, periods = np.divmod(np.arange(n_units * n_periods), n_periods)
    treated = periods >= rng.integers(n_periods // 3, 2 * n_periods, n_units)[units]
    x = np.column_stack([treated, rng.normal(size=len(units)), np.eye(n_periods)[periods][:, 1:]])
    y = rng.normal(size=n_units)[units] + rng.normal(size=n_periods)[periods]
    return Workload(x, y + rng.normal(size=len(y)), units, units)


def pennsylvania() -> Workload | None:
    """The control group and treatment 4 of the bonus experiment; None if the file is absent."""
    if not (DATA / "penn_jae.dat").exists():
        return None
    frame = pd.read_csv(DATA / "penn_jae.dat", sep=r"\s+").query("tg in (0, 4)")
    terms = "female black hispanic dep q2 q3 q4 q5 q6 agelt35 agegt54 durable lusd husd"
    x = np.column_stack([np.ones(len(frame)), frame["tg"] == 4, frame[terms.split()]])
    return Workload(x.astype(float), np.log(frame["inuidur1"].to_numpy()), np.arange(len(frame)))


def grouped_frame(n_rows: int) -> pd.DataFrame:
    """Three regressors, and an outcome with a shock for each of 50 groups."""
    rng = np.random.default_rng(0)
    group, x = rng.integers(50, size=n_rows), rng.normal(size=(3, n_rows))
    y = x.sum(axis=0) + rng.normal(size=50)[group] + rng.normal(size=n_rows)
    return pd.DataFrame({"y": y, "group": group, "a": x[0], "b": x[1], "c": x[2]})


def metrics_frame(n_rows: int, n_metrics: int, n_segments: int) -> pd.DataFrame:
    """An experiment on 100 groups, with many outcomes, in segments that are scattered."""
    rng = np.random.default_rng(0)
    group = rng.integers(100, size=n_rows)
    design = {"segment": rng.permutation(n_rows) % n_segments, "group": group, "d": group % 2}
    return pd.DataFrame(design | {f"m{k}": rng.normal(size=n_rows) for k in range(n_metrics)})


def controls_frame(n_rows: int, n_controls: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    names = ["y", *(f"x{k}" for k in range(n_controls))]
    return pd.DataFrame(rng.normal(size=(n_rows, len(names))), columns=names)
