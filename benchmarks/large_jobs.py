"""Large models, as a user of any release would run them, and the peers' nearest equivalents.

python -P large_jobs.py NAME SCALE PROGRAM prints the CPU seconds and the peak MiB of one of them.
It uses only the public API, so that an earlier release can run it.
"""

import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
_YEARS = 8


def outcome(rng: np.random.Generator, **effects: np.ndarray) -> pd.DataFrame:
    """Return a treatment, a control and an outcome, with normal effects of the given codes."""
    n_rows = len(next(iter(effects.values())))
    d, x = 1.0 * (rng.random(n_rows) < 0.5), rng.standard_normal(n_rows)
    y = 0.2 * d + x + rng.standard_normal(n_rows)
    for codes in effects.values():
        y += rng.standard_normal(codes.max() + 1)[codes]
    return pd.DataFrame({"y": y, "d": d, "x": x, **effects})


def controls(count: int) -> Callable[[float], pd.DataFrame]:
    def draw(scale: float) -> pd.DataFrame:
        rng, n_rows = np.random.default_rng(0), max(int(5000 * scale), 1000)
        frame = outcome(rng, g=np.arange(n_rows) // 25)
        others = rng.standard_normal((n_rows, count - 1))
        return frame.join(pd.DataFrame(others).add_prefix("x"))

    return draw


def two_way(second: int) -> Callable[[float], pd.DataFrame]:
    def draw(scale: float) -> pd.DataFrame:
        rng, n_rows = np.random.default_rng(0), int(50_000 * scale)
        levels = n_rows // 25, int(second * min(scale, 1))
        return outcome(
            rng, i=rng.integers(levels[0], size=n_rows), j=rng.integers(levels[1], size=n_rows)
        )

    return draw


def workers(scale: float) -> pd.DataFrame:
    """Each year, 15% of the workers move to a firm at random."""
    rng, rows = np.random.default_rng(0), np.arange(int(25_000 * scale) * _YEARS)
    worker, year = np.divmod(rows, _YEARS)
    hired = np.maximum.accumulate(np.where((rng.random(rows.size) < 0.15) | (year == 0), rows, 0))
    return outcome(rng, i=worker, j=rng.integers(int(2000 * scale), size=rows.size)[hired], t=year)


def dummies(scale: float) -> pd.DataFrame:
    rng, rows = np.random.default_rng(0), np.arange(int(2436 * scale))
    return outcome(rng, i=rows % int(901 * min(scale, 1)), g=rng.integers(40, size=rows.size))


def public(file: str) -> Callable[[float], pd.DataFrame]:
    def draw(scale: float) -> pd.DataFrame:
        frame = pd.read_csv(DATA / file)
        return pd.concat([frame] * max(int(scale), 1), ignore_index=True)

    return draw


class Job(NamedTuple):
    title: str
    data: Callable[[float], pd.DataFrame]
    spec: dict[str, Any]  # with no `method`, it is advice that is asked for
    peer: str = ""
    file: str = ""  # in the public data


def _many(count: int) -> dict[str, Any]:
    return {
        "method": "fit",
        "formula": f"y ~ d + x + {' + '.join(f'x{k}' for k in range(count - 1))}",
    }


def _draws(estimator: str, formula: str, **more: str) -> dict[str, Any]:
    fixed = {"method": "subsampling", "sampling": "pairs", "draws": 299, "seed": 0}
    return fixed | {"estimator": estimator, "formula": formula, "quantiles": _FIVE} | more


_FIVE = [0.15, 0.25, 0.5, 0.75, 0.85]
_MEDIAN = {"method": "fit", "quantiles": [0.5]}
_WORKERS = _MEDIAN | {"formula": "y ~ d + x | i + j + t", "cluster": "i"}
_TWO_WAY = {"formula": "y ~ d + x | i + j"}
_CLUSTERED = {"cluster": "g", "standard_errors": "cluster"}
_SURPLUS = (
    "spl ~ polity_gt + lyp + trade + prop1564 + prop65 + lspl + oil_im + oil_ex + ygap | ctrycd"
)
_WAGES = "log(wage) ~ union + nonwhite + married + education + experience"
JOBS = {
    "controls_100": Job("Default `fit`, 5,000 rows, 100 controls", controls(100), _many(100), "rq"),
    "cluster_100": Job("The same with `cluster` errors", controls(100), _many(100) | _CLUSTERED),
    "controls_200": Job("Default `fit`, 200 controls", controls(200), _many(200), "rq"),
    "cluster_200": Job("The same with `cluster` errors", controls(200), _many(200) | _CLUSTERED),
    "two_way": Job(
        "`fit`, 50,000 rows, 2,000 × 1,000 effects", two_way(1000), _MEDIAN | _TWO_WAY, "sfn"
    ),
    "advise": Job(
        "`advise`, 50,000 rows, 2,000 × 400 effects", two_way(400), _TWO_WAY | {"cluster": "i"}
    ),
    "rif_workers": Job(
        "`rif`, 200,000 rows; 25,000 workers, 2,000 firms, 8 years",
        workers,
        _WORKERS | {"estimator": "rif"},
        "feols",
    ),
    "moments_workers": Job(
        "`moments`, the same", workers, _WORKERS | {"estimator": "moments"}, "feols"
    ),
    "rif_dummies": Job(
        "`rif`, 900 dummies on 2,436 rows",
        dummies,
        _MEDIAN | {"formula": "y ~ d + x + C(i)", "cluster": "g", "estimator": "rif"},
        "feols",
    ),
    "moments_draws": Job(
        "299 draws of `moments`, 1,659 × 9",
        public("persson_tabellini.csv"),
        _draws("moments", _SURPLUS, cluster="ctrycd"),
        file="persson_tabellini.csv",
    ),
    "rif_draws": Job(
        "299 draws of `rif`, 26,695 × 17",
        public("men8385.csv"),
        _draws("rif", _WAGES, weights="weights"),
        file="men8385.csv",
    ),
    "reweighted_draws": Job(
        "299 draws of `reweighted`, 2,675 × 4",
        public("lalonde_psid.csv"),
        _draws("reweighted", "re78 ~ treat + age + education"),
        file="lalonde_psid.csv",
    ),
}


def ours(job: Job, frame: pd.DataFrame) -> None:
    import quantinfer

    if "method" in job.spec:
        quantinfer.run(frame, job.spec, progress=False, threads=1)
    else:
        quantinfer.advise(frame, **job.spec)


def feols(job: Job, frame: pd.DataFrame) -> None:
    """Run the estimator's regressions, with clustered errors: `moments` has two."""
    import pyfixest

    for _ in range(2 if job.spec["estimator"] == "moments" else 1):
        pyfixest.feols(job.spec["formula"], frame, vcov={"CRV1": job.spec["cluster"]})


def main() -> None:
    job, scale, run = JOBS[sys.argv[1]], float(sys.argv[2]), globals()[sys.argv[3]]
    warnings.simplefilter("ignore")
    # A small job first, so that imports are not timed.
    small = _MEDIAN | {"formula": "y ~ d | i + j", "cluster": "i", "estimator": "rif"}
    for spec in [small] if run is feols else [small, _MEDIAN | _TWO_WAY]:
        run(job._replace(spec=spec), two_way(1000)(0.01))
    frame, started = job.data(scale), time.process_time()
    run(job, frame)
    seconds = time.process_time() - started
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    print(seconds, int(status["VmHWM"].split()[0]) / 1024)


if __name__ == "__main__":
    main()
