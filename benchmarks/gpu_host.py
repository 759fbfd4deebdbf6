"""The host's own work in a long bootstrap, when the solver's time is left out.

A CPU makes the multipliers and cluster sums on the host. A GPU makes them itself, so here the
device's functions are replaced by ones that return at once what the kernel found earlier.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks import workloads
from benchmarks.timing import best_time, duration
from benchmarks.workloads import Workload
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import table_from_arrays
from quantinfer.engine.jobs import job
from quantinfer.engine.solver import batch
from quantinfer.engine.solver.portable import blocks, multipliers
from quantinfer.engine.solver.portable.main_path import Certified

_GPU = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 2**36})


def rows() -> Iterator[list[str]]:
    sizes = {"small": 999_999, "medium": 499_999, "large": 199_999}
    for size, draws in sizes.items():
        data = workloads.synthetic(*workloads.SYNTHETIC[size])
        on_cpu, on_gpu = (host_seconds(data, draws, gpu) for gpu in (False, True))
        name = f"{len(data.y):,} × {data.x.shape[1]}, {data.clusters.max() + 1:,} clusters"
        yield [name, f"{draws:,}", duration(on_cpu), duration(on_gpu), f"{on_gpu / on_cpu:.0%}"]


def host_seconds(data: Workload, draws: int, gpu: bool) -> float:
    """Return the CPU time of a whole job at the median, less that of its draws' fits."""
    terms = {f"x{j}": column for j, column in enumerate(data.x.T) if j}
    table = table_from_arrays(terms | {"y": data.y, "g": data.clusters})
    fields = {"formula": f"y ~ {' + '.join(terms)}", "cluster": "g", "quantiles": [0.5], "seed": 1}
    spec = parse_spec({"method": "wild_bootstrap", "draws": draws, "check": False} | fields)
    solve, block_shape = batch.solve, blocks.block_shape
    found: dict[Any, Any] = {}

    def replayed(programs: Any, warm: bool) -> Any:
        shape = programs.linear.shape
        if not warm or shape not in found:
            found[shape] = solve(programs, warm)
        return found[shape]

    with patch.object(batch, "solve", replayed):
        job.run(spec, table)
        if not gpu:
            return best_time(lambda: job.run(spec, table))
    points = max(found.values(), key=lambda optima: optima.point.size).point
    ready: dict[Any, Any] = {}

    def block(plan: Any, shape: Any, gpu: bool) -> Any:
        if shape not in ready:
            own = np.resize(points, (*shape, points.shape[-1]))
            ready[shape] = Certified(np.ones(shape), np.ones(shape, bool), own, None, None)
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
        job.run(spec, table)
        return best_time(lambda: job.run(spec, table))
