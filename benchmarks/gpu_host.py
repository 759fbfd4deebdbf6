"""The host's own work in a long bootstrap with the solver's time left out, beside release 0.4.0.

python -m benchmarks.gpu_host

The solver is replaced by functions that return at once what the kernel found earlier. The release
makes the multipliers and cluster sums on the host whatever the device, as a CPU still does. A GPU
now makes them itself, so for a GPU those functions are replaced too.
"""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from importlib import import_module
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

from quantinfer.engine import devices

devices.configure_process(gpu=False, single_thread=True)

import numpy as np  # noqa: E402

from benchmarks import release, workloads  # noqa: E402
from benchmarks.timing import TRIAL, duration, once, print_table, scaled  # noqa: E402
from quantinfer.api_schemas.specs import parse_spec  # noqa: E402
from quantinfer.engine.data import table_from_arrays  # noqa: E402
from quantinfer.engine.jobs import job  # noqa: E402
from quantinfer.engine.solver import batch  # noqa: E402

HEADER = ["Data", "Draws", "Release 0.4.0", "With a CPU", "With a GPU", "GPU ÷ 0.4.0"]
DRAWS = {"small": scaled(999_999), "medium": scaled(499_999), "large": scaled(199_999)}
# The two releases take turns and each keeps its best, because a machine's speed drifts.
TURNS = 1 if TRIAL else 3
_GPU = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 2**36})


def rows() -> Iterator[list[str]]:
    with ExitStack() as stack:
        released = _released_timer(stack)
        for size, draws in DRAWS.items():
            ours = Bootstrap(size)
            turns = [(released(size), ours.on_cpu(), ours.on_gpu()) for _ in range(TURNS)]
            before, on_cpu, on_gpu = np.min(turns, axis=0)
            shown = ["-", "-"]
            if np.isfinite(before):
                shown = [duration(before), f"{on_gpu / before:.0%}"]
            name = "{:,} × {}, {:,} clusters".format(*workloads.SYNTHETIC[size])
            yield [name, f"{draws:,}", shown[0], duration(on_cpu), duration(on_gpu), shown[1]]


class Bootstrap:
    """A whole job at the median, whose methods return its CPU time less that of its draws' fits."""

    def __init__(self, size: str) -> None:
        data = workloads.synthetic(*workloads.SYNTHETIC[size])
        terms = {f"x{j}": column for j, column in enumerate(data.x.T) if j}
        table = table_from_arrays(terms | {"y": data.y, "g": data.clusters})
        fields = {"formula": f"y ~ {' + '.join(terms)}", "cluster": "g", "quantiles": [0.5]}
        options = {"method": "wild_bootstrap", "draws": DRAWS[size], "check": False, "seed": 1}
        self._run = lambda: job.run(parse_spec(fields | options), table)
        self._optima: Any = None
        self._ready: dict[Any, Any] = {}
        self.on_cpu()

    def on_cpu(self) -> float:
        solve, left_out = batch.solve, []

        def replayed(programs: Any, warm: bool) -> Any:
            if not warm:
                return solve(programs, warm)
            started, count = time.process_time(), programs.linear.shape[1]
            if self._optima is None or self._optima.point.shape[1] < count:
                self._optima = solve(programs, warm)
            found = type(self._optima)(*(field[:, :count] for field in self._optima))
            left_out.append(time.process_time() - started)
            return found

        with patch.object(batch, "solve", replayed):
            return once(self._run) - sum(left_out)

    def on_gpu(self) -> float:
        # The release has no such modules.
        blocks, multipliers, main_path = (
            import_module(f"quantinfer.engine.solver.portable.{name}")
            for name in ("blocks", "multipliers", "main_path")
        )
        block_shape, points, ready = blocks.block_shape, self._optima.point, self._ready

        def block(plan: Any, shape: Any) -> Any:
            if shape not in ready:
                own, ones = np.resize(points, (*shape, points.shape[-1])), np.ones(shape)
                ready[shape] = main_path.Certified(ones, ones > 0, own, None, None)
            return lambda *arguments: ready[shape]

        def sums(second: int, values: Any, terms: Any) -> Any:
            shape = 1, second, terms.shape[1]
            if (key := (shape, "sums")) not in ready:
                ready[key] = np.full((*shape, terms.shape[2] - 1), 0.0), np.full(shape, 0.0)
            return ready[key]

        with ExitStack() as stack:
            for module, name, replacement in [
                (batch, "is_accelerator", lambda device: True),
                (blocks, "block_shape", lambda device, *rest: block_shape(_GPU, *rest)),
                (blocks, "compiled_block", block),
                (multipliers, "draw", lambda *arguments: len(arguments[3].low)),
                (multipliers, "cluster_sums", sums),
            ]:
                stack.enter_context(patch.object(module, name, replacement))
            return once(self._run)


def _released_timer(stack: ExitStack) -> Callable[[str], float]:
    """Return a function that times a size in release 0.4.0, or gives NaN if git has no release."""
    environment = release.installed(release.PREVIOUS)
    if environment is None:
        return lambda size: np.nan
    home = environment["PYTHONPATH"]
    process = subprocess.Popen(
        [sys.executable, "-P", __file__, home],
        env=environment | {"PYTHONPATH": f"{home}{os.pathsep}{release.ROOT}"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )
    stack.enter_context(process)

    def seconds(size: str) -> float:
        assert process.stdin
        assert process.stdout
        print(size, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    return seconds


def _time_on_request(home: str) -> None:
    """In the release's process, answer each size on the input with its seconds."""
    assert batch.__file__.startswith(home), f"the release is shadowed by {batch.__file__}"
    made: dict[str, Bootstrap] = {}
    for size in map(str.strip, sys.stdin):
        if size not in made:
            made = {size: Bootstrap(size)}
        print(made[size].on_cpu(), flush=True)


if __name__ == "__main__":
    if sys.argv[1:]:
        _time_on_request(sys.argv[1])
    else:
        print_table("The host's work in a wild bootstrap", HEADER, rows())
