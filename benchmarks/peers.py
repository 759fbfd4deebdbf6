"""CPU seconds that other implementations take on one core. None means that one cannot run here."""

import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from benchmarks.timing import TRIAL, best_time, once
from benchmarks.workloads import Workload

# R's clock counts milliseconds, so a bootstrap is given draws until it takes this many seconds.
_LEAST_SECONDS = 0.02 if TRIAL else 0.3
_TRIAL_ROWS = 1_000


def quantreg(routine: str, workload: Workload, quantiles: Sequence[float]) -> float | None:
    return in_r([routine], workload, quantiles)[0]


def in_r(
    routines: Sequence[str], workload: Workload, quantiles: Sequence[float]
) -> list[float | None]:
    """Time some of the routines in peers.R."""
    if not shutil.which("Rscript"):
        return [None] * len(routines)
    if TRIAL and workload.groups is None:
        workload = Workload(*(values[:_TRIAL_ROWS] for values in workload[:3]))
    x = workload.dense()
    with tempfile.TemporaryDirectory() as folder:
        for name, values in (("x", x), ("y", workload.y), ("clusters", workload.clusters)):
            values.astype(float).tofile(Path(folder) / name)
        script = Path(__file__).with_name("peers.R")
        arguments = [folder, ",".join(routines), *map(str, x.shape), ",".join(map(str, quantiles))]
        done = subprocess.run(
            ["Rscript", str(script), *arguments, str(_LEAST_SECONDS)],
            capture_output=True,
            text=True,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
    times = [
        None if word == "NA" else float(word) for word in done.stdout.split()[-len(routines) :]
    ]
    if done.returncode or None in times:
        print(f"R failed in {', '.join(routines)}: {done.stderr.strip()[-200:]}", file=sys.stderr)
    return [None] * len(routines) if done.returncode else times


def python_fits(workload: Workload, quantiles: Sequence[float]) -> dict[str, float]:
    """Time a plain fit, without standard errors, by each Python peer that is installed."""
    x, y = workload.dense(), workload.y
    fits: dict[str, Callable[[float], object]] = {}
    if find_spec("pyqreg"):
        from pyqreg import QuantReg

        model = QuantReg(y, np.asfortranarray(x))
        fits["pyqreg2"] = model.fit_ipm
        if len(y) >= 5_000 and workload.groups is None:
            fits["pyqreg2, preprocessing"] = lambda quantile: model.fit_preproc_ipm(
                quantile, np.random.default_rng(0)
            )
    if find_spec("pinball"):
        from pinball import get_solver

        for name in ["fnb", "br"] if len(y) < 5_000 else ["fnb", "pfn"]:
            if name != "pfn" or workload.groups is None:
                solver = get_solver(name)
                fits[f"pinball-qr `{name}`"] = lambda q, solver=solver: solver.solve(x, y, q)  # type: ignore[misc]
    with warnings.catch_warnings(action="ignore"):
        return {name: _per_fit(fit, quantiles) for name, fit in fits.items()}


def _per_fit(fit: Callable[[float], object], quantiles: Sequence[float]) -> float:
    first = once(lambda: [fit(quantile) for quantile in quantiles])
    if first > 1 or TRIAL:
        return first / len(quantiles)
    calls = list(quantiles) * max(1, int(0.1 / first))
    return best_time(lambda: [fit(quantile) for quantile in calls]) / len(calls)
