"""Times the solver of whichever quantinfer is on the path, so that a release is timed as we are.

python solver_times.py DEVICE. Each line of input names a pickle of the arguments of `prepared`,
or is empty to repeat the last call. Each line of output has its seconds and its number of fits.
"""

import pickle
import sys
import time
from collections.abc import Callable
from importlib import import_module, util
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from quantinfer.engine import devices


def prepared(
    data: dict[str, Any], kind: str, quantiles: list[float] | None = None, draws: int = 1
) -> Callable[[], Any]:
    if kind.endswith("job"):
        return _job(data, jitter=kind == "jittered job")
    solver = import_module("quantinfer.engine.solver")
    problem = solver.Problem(data["x"], data["y"], None, data["groups"])
    if kind == "cold":
        return lambda: solver.fit(problem, quantiles)
    resampler = solver.Resampler(problem, quantiles, data["clusters"])
    return _draws(resampler, kind, draws, data["clusters"].max() + 1)


def _job(data: dict[str, Any], jitter: bool) -> Callable[[], Any]:
    """Return a whole wild bootstrap, which counts as one fit."""
    specs, tables, job = (
        import_module(f"quantinfer.{name}")
        for name in ("api_schemas.specs", "engine.data", "engine.jobs.job")
    )
    terms = {f"x{j}": column for j, column in enumerate(data["x"].T) if j}
    table = tables.table_from_arrays(terms | {"y": data["y"], "g": data["clusters"]})
    fields = {"formula": f"y ~ {' + '.join(terms)}", "cluster": "g", "jitter": jitter}
    spec = specs.parse_spec({"method": "wild_bootstrap", "seed": 1, "check": False} | fields)

    def run() -> Any:
        codes = [warning.code for warning in job.run(spec, table).warnings]
        return SimpleNamespace(
            verified=import_module("numpy").array("unverified_fits" not in codes)
        )

    return run


def _draws(resampler: Any, kind: str, draws: int, n_clusters: int) -> Callable[[], Any]:
    if kind == "subsampled":
        factors = import_module("numpy.random").default_rng(0).random((draws, n_clusters)) < 0.2
        return lambda: resampler.reweighted(factors)
    # Release 0.2.0 has another layout.
    home = "inference" if util.find_spec("quantinfer.engine.jobs") else "methods"
    module = import_module(f"quantinfer.engine.{home}.multipliers")
    # Each draws them as its own bootstrap does.
    multipliers = getattr(module, "packed_multipliers", module.multipliers)
    return lambda: resampler.perturbed(multipliers("mammen", 0, 0, draws, n_clusters))


def main(device: str) -> None:
    clock = time.process_time if device == "cpu" else time.perf_counter
    for line in sys.stdin:
        if line.strip():
            run = prepared(**pickle.loads(Path(line.strip()).read_bytes()))
        started = clock()
        verified = run().verified
        seconds = clock() - started
        assert verified.all(), f"{(~verified).sum()} fits are not verified"
        print(seconds, verified.size, flush=True)


if __name__ == "__main__":
    devices.configure_process(gpu=sys.argv[1] == "gpu", single_thread=True)
    with devices.use(sys.argv[1]):
        main(sys.argv[1])
