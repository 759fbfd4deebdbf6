"""Decompositions beside plain R, on the same resamples: python -m benchmarks.decompositions."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.timing import apart, duration, once, peak_mebibytes, print_table, ratio, scaled
from benchmarks.workloads import DATA
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine import devices
from quantinfer.engine.data import Table, read_table, table_from_arrays
from quantinfer.engine.jobs import job
from quantinfer.engine.methods.decomposition import algorithm

DRAWS = 499
# In the outcome's standard deviations. R's interior point may end on another of several optima.
_AGREEMENT = {"reweighted": 1e-6, "rif": 1e-6, "quantile_regression": 5e-3}
_WAGES = DATA / "men8305.parquet"
_ADDITIVE = "log(wage) ~ union + education + experience"
_INTERACTED = "log(wage) ~ union * (education + experience) + education * experience"
_SIMULATED = "y ~ x1 + x2 + x3 + x4 + x5"


class Workload(NamedTuple):
    estimator: str
    formula: str
    peer_draws: int
    simulated_rows: int | None = None


WORKLOADS = [
    Workload("reweighted", _INTERACTED, 2),
    Workload("rif", _INTERACTED, 5),
    Workload("quantile_regression", _ADDITIVE, 1),
    Workload("reweighted", _SIMULATED, 20, 20_000),
    Workload("rif", _SIMULATED, 50, 20_000),
    Workload("quantile_regression", _SIMULATED, 2, 4_000),
]


def _simulated(n_rows: int) -> Table:
    rng = np.random.default_rng(0)
    group = np.arange(n_rows) % 2
    x = rng.normal(size=(5, n_rows)) + 0.2 * group
    y = 0.3 * x.sum(axis=0) + (1 + 0.2 * group) * rng.normal(size=n_rows)
    columns = {f"x{j}": own for j, own in enumerate(x, 1)}
    return table_from_arrays(
        columns | {"y": y, "year": group, "weights": rng.uniform(1, 2, n_rows)}
    )


def measure(workload: Workload) -> list[str]:
    rows, draws = workload.simulated_rows, scaled(DRAWS)
    table = _simulated(rows) if rows else read_table(_WAGES, None, Limits())
    fields = {"method": "decomposition", "group": "year", "weights": "weights", "seed": 0}
    fields |= {"formula": workload.formula, "estimator": workload.estimator}
    spec = parse_spec(fields | {"draws": draws})
    inputs = job.validate(spec, table, Limits())
    first = algorithm.chunk(algorithm.prepare(inputs), 0, 1)["summaries"][0, :, :3]
    results = []
    seconds = once(lambda: results.append(job.run(spec, table)))
    if results[0].details.draws != draws:
        raise RuntimeError("Some fits were not verified, so the timing does not count.")
    memory, peer = f"{peak_mebibytes():.0f} MiB", _in_r(inputs, first, scaled(workload.peer_draws))
    title = "{}, {:,} × {}".format("Simulated" if rows else "Wages", *inputs.design.x.shape)
    times = map(duration, (seconds, seconds / draws, peer))
    return [f"`{workload.estimator}`", title, *times, ratio(peer, seconds / draws), memory]


def _in_r(inputs: Any, ours: np.ndarray, draws: int) -> float | None:
    """Time R on the job's first draws, and check that it finds `ours` in the first."""
    if not shutil.which("Rscript"):
        return None
    spec, design = inputs.spec, inputs.design
    weights = algorithm.unit_weights(inputs, 0, draws) * design.weights / design.weights.mean()
    other = np.isin(np.arange(design.y.size), inputs.other.units)
    arrays = {"y": design.y, "x": design.x, "other": other, "weights": weights.T}
    with tempfile.TemporaryDirectory() as folder:
        for file, values in arrays.items():
            values.astype(float).tofile(Path(folder) / file)
        arguments = [folder, spec.estimator, str(design.y.size), ",".join(map(str, spec.quantiles))]
        printed = subprocess.check_output(
            ["Rscript", str(Path(__file__).with_suffix(".R")), *arguments],
            text=True,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
    *theirs, seconds = map(float, printed.split())
    if np.abs(ours.T.ravel() - theirs).max() > _AGREEMENT[spec.estimator] * design.y.std():
        raise RuntimeError(f"R gives {theirs} and we give {ours.T}: the timing does not count.")
    return seconds


def main() -> None:
    # NumPy reads its number of threads on import, so the processes that are timed inherit it.
    devices.configure_process(gpu=False, single_thread=True)
    chosen = [WORKLOADS[int(number)] for number in sys.argv[1:]] or WORKLOADS
    print_table(
        f"Decompositions at nine quantiles with {scaled(DRAWS)} draws, CPU time on one core",
        ["Estimator", "Data", "Whole job", "Per draw", "R per draw", "Ratio", "Peak memory"],
        (apart(measure, each) for each in chosen if each.simulated_rows or _WAGES.exists()),
    )


if __name__ == "__main__":
    main()
