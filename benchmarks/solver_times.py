"""Times the solver of whichever quantinfer is on the path, so that a release is timed as we are.

python solver_times.py CALL.pickle DEVICE. The pickle holds the arguments of `seconds_per_fit`.
"""

import pickle
import sys
import time
from collections.abc import Callable
from importlib import import_module, util
from pathlib import Path
from typing import Any

from quantinfer.engine import devices


def seconds_per_fit(
    data: dict[str, Any], kind: str, quantiles: list[float], draws: int, repeats: int, device: str
) -> tuple[float, float]:
    """Return the seconds a fit, and what the first call takes beyond the others."""
    solver = import_module("quantinfer.engine.solver")
    problem = solver.Problem(data["x"], data["y"], None, data["groups"])
    run: Callable[[], Any]
    if kind == "cold":
        run = lambda: solver.fit(problem, quantiles)  # noqa: E731
    else:
        resampler = solver.Resampler(problem, quantiles, data["clusters"])
        run = _draws(resampler, kind, draws, data["clusters"].max() + 1)
    clock, times = time.process_time if device == "cpu" else time.perf_counter, []
    for _ in range(1 + repeats):
        started = clock()
        verified = run().verified
        times.append(clock() - started)
        assert verified.all(), f"{(~verified).sum()} fits are not verified"
    return min(times[1:]) / verified.size, max(times[0] - min(times[1:]), 0.0)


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


if __name__ == "__main__":
    devices.configure_process(gpu=sys.argv[2] == "gpu", single_thread=True)
    with devices.use(sys.argv[2]):
        print(*seconds_per_fit(**pickle.loads(Path(sys.argv[1]).read_bytes()), device=sys.argv[2]))
