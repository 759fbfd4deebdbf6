"""Compiles every path of the JAX solver for an A100 and an L4, with no GPU, and counts its work.

python -m benchmarks.gpu [WORD ...]    # with words, only prints the workloads that they name

Needs JAX's CUDA plugin, but no driver. Each workload also runs on the CPU as it would on a GPU,
which gives the share that the main path certifies, and its distance from the kernel.
"""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from importlib.metadata import version
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest.mock import patch

from quantinfer.engine import devices

devices.configure_process(gpu=False, single_thread=True)

import jax  # noqa: E402
import numpy as np  # noqa: E402
from jax.experimental import topologies  # noqa: E402
from jinja2 import Template  # noqa: E402

from benchmarks import gpu_counts, gpu_host, workloads  # noqa: E402
from benchmarks.release import ROOT  # noqa: E402
from benchmarks.timing import best_time, duration  # noqa: E402
from benchmarks.workloads import Workload  # noqa: E402
from quantinfer.engine import solver  # noqa: E402
from quantinfer.engine.inference.multipliers import packed_multipliers  # noqa: E402
from quantinfer.engine.solver import batch  # noqa: E402
from quantinfer.engine.solver.portable import blocks, multipliers  # noqa: E402

PAGE = ROOT / "docs" / "evidence" / "gpu.md"
# The low and the high estimate. A pass over shared rows loads a number for each multiply-add, so
# the caches hold it to between an eighth and a half of the card's arithmetic.
BANDWIDTH_SHARES, ARITHMETIC_SHARES, LAUNCH_SECONDS = (0.4, 1.0), (0.125, 0.5), (5e-6, 2e-6)


class Card(NamedTuple):
    """A GPU, from its maker's data sheet."""

    name: str
    capability: tuple[int, int]
    cores: int
    lanes_per_core: int
    doubles_per_core: int
    threads_per_core: int
    shared_bytes: int
    gigahertz: float
    bandwidth: int
    cache_bytes: int
    memory: int

    def device(self) -> Any:
        description = f"""gpu_device_info {{
          threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
          shared_memory_per_block_optin: {self.shared_bytes - 1024}
          shared_memory_per_core: {self.shared_bytes}
          threads_per_core_limit: {self.threads_per_core}
          core_count: {self.cores} fpus_per_core: {self.lanes_per_core}
          block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
          memory_bandwidth: {self.bandwidth} l2_cache_size: {self.cache_bytes}
          clock_rate_ghz: {self.gigahertz} device_memory_size: {self.memory}
          registers_per_core_limit: 65536 registers_per_block_limit: 65536
          cuda_compute_capability {{ major: {self.capability[0]} minor: {self.capability[1]} }} }}
          platform_name: "CUDA" device_description_str: "{self.name}" """
        cards = topologies.get_topology_desc(
            "", "cuda", target_config=description, topology="1x1x1"
        )
        return cards.devices[0]

    def seconds(self, launch: gpu_counts.Launch, estimate: int) -> float:
        """Return a launch's time: the longest of starting it, its bytes and its arithmetic."""
        rate = 2e9 * self.cores * self.gigahertz
        single = launch.operations / (rate * self.lanes_per_core * ARITHMETIC_SHARES[estimate])
        double = launch.double_operations / rate
        double /= min(self.doubles_per_core, self.lanes_per_core * ARITHMETIC_SHARES[estimate] / 2)
        moving = launch.bytes / (self.bandwidth * BANDWIDTH_SHARES[estimate])
        return launch.trips * max(LAUNCH_SECONDS[estimate], moving, single + double)


CARDS = [
    Card("A100", (8, 0), 108, 64, 32, 2048, 167_936, 1.41, 2_039 * 10**9, 40 << 20, 80 << 30),
    Card("L4", (8, 9), 58, 128, 2, 1536, 102_400, 2.04, 300 * 10**9, 48 << 20, 24 << 30),
]


class Case(NamedTuple):
    name: str
    solve: Callable[[], Any]  # one call of the solver, which returns its fits


def perturbed(data: Workload, quantiles: list[float], draws: int) -> Callable[[], Any]:
    problem, count = solver.Problem(data.x, data.y, None, data.groups), data.clusters.max() + 1
    resampler = solver.Resampler(problem, quantiles, data.clusters)
    return lambda: resampler.perturbed(packed_multipliers("mammen", 1, 0, draws, int(count)))


def reweighted(data: Workload, draws: int) -> Callable[[], Any]:
    resampler = solver.Resampler(solver.Problem(data.x, data.y), [0.5])
    factors = np.random.default_rng(0).exponential(size=(draws, data.clusters.max() + 1))
    return lambda: resampler.reweighted(factors[:, data.clusters])


def stacked(count: int, n_rows: int, n_terms: int) -> Callable[[], Any]:
    data, deciles = workloads.synthetic(count * n_rows, n_terms, count), np.arange(1, 9) / 9
    x, y = data.x.reshape(count, n_rows, n_terms), data.y.reshape(count, n_rows)
    return lambda: solver.fit_stacked(x, y, None, deciles)


def cases() -> Iterator[Case]:
    small, medium, large = (
        workloads.synthetic(*workloads.SYNTHETIC[size]) for size in ("small", "medium", "large")
    )
    yield Case("Perturbed, 500 × 3", perturbed(small, [0.5], 8192))
    yield Case("Perturbed, 5,000 × 10", perturbed(medium, [0.5], 2048))
    yield Case("Perturbed, 50,000 × 10", perturbed(large, [0.5], 1024))
    if (star := workloads.star()) is not None:
        yield Case("Perturbed, STAR with 79 effects", perturbed(star, [0.1, 0.5, 0.9], 256))
    tied = medium._replace(x=medium.x[:, :5].round(), y=medium.y.round(1))
    yield Case("Perturbed, 5,000 × 5, tied", perturbed(tied, [0.5], 512))
    yield Case("Reweighted, 5,000 × 10", reweighted(medium, 512))
    yield Case("Cold, 2,048 problems of 100 × 3 at 8 quantiles", stacked(2048, 100, 3))


class Trial(NamedTuple):
    """A call on the CPU, with the main path first as on a GPU."""

    certified: float
    waits: int  # one for each plan that was needed
    distance: float  # of the coefficients from the kernel's
    kernel_seconds: float  # a fit


def trial(case: Case) -> Trial:
    expected, seconds = case.solve(), best_time(case.solve)
    with (
        patch.object(batch, "is_accelerator", return_value=True),
        batch.certified_shares() as shares,
        patch.object(jax, "device_get", wraps=jax.device_get) as waiting,
    ):
        distance = np.abs(case.solve().coefficients - expected.coefficients).max()
    (certified,) = shares
    return Trial(certified, waiting.call_count, distance, seconds / expected.verified.size)


class Compiled(NamedTuple):
    """The programs of one block under one plan."""

    n_fits: int
    counts: list[gpu_counts.Counts]
    seconds: np.ndarray  # to trace and compile, on both `clocks`
    memory: int


def clocks() -> np.ndarray:
    """Return the elapsed time, and the CPU time with that of the assembler's own processes."""
    return np.array([time.perf_counter(), sum(os.times()[:4])])


def compile_for(card: Card, case: Case, n_plans: int) -> list[Compiled]:
    """Compile what the call's first block runs on the card, under each plan that it needs."""
    sharding = jax.sharding.SingleDeviceSharding(card.device())
    stand_in = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": card.memory})
    block_shape, compiled_block, plans = blocks.block_shape, blocks.compiled_block, blocks.plans
    found: dict[Any, Compiled] = {}
    feeding: dict[Any, tuple[gpu_counts.Counts, np.ndarray, int]] = {}

    def compiled(function: Any, arguments: Any) -> tuple[gpu_counts.Counts, np.ndarray, int]:
        shapes = jax.tree.map(
            lambda one: jax.ShapeDtypeStruct(one.shape, one.dtype, sharding=sharding), arguments
        )
        started = clocks()
        program = function.lower(*shapes).compile()
        seconds, memory = clocks() - started, program.memory_analysis()
        return gpu_counts.count(program.as_text()), seconds, memory.temp_size_in_bytes

    def zeros(function: Any, arguments: Any) -> Any:
        shapes = jax.eval_shape(function, *arguments)
        return jax.tree.map(lambda one: np.zeros(one.shape, one.dtype), shapes)

    def fed_by(function: Any) -> Callable[..., Any]:
        def run(*arguments: Any) -> Any:
            if function not in feeding:
                feeding[function] = compiled(function, arguments)
            return zeros(function, arguments)

        return run

    def block(plan: Any, shape: Any) -> Callable[..., Any]:
        def run(*arguments: Any) -> Any:
            function = compiled_block(plan, shape)
            if plan not in found:
                counts, seconds, memory = zip(
                    compiled(function, arguments), *feeding.values(), strict=True
                )
                total = np.sum(seconds, axis=0)
                found[plan] = Compiled(int(np.prod(shape)), list(counts), total, max(memory))
            return zeros(function, arguments)

        return run

    jax.clear_caches()
    with ExitStack() as stack:
        for module, name, replacement in [
            (batch, "is_accelerator", lambda device: True),
            (blocks, "block_shape", lambda device, *rest: block_shape(stand_in, *rest)),
            (blocks, "plans", lambda *arguments: plans(*arguments)[:n_plans]),
            (blocks, "compiled_block", block),
            (multipliers, "draw", fed_by(multipliers.draw)),
            (multipliers, "cluster_sums", fed_by(multipliers.cluster_sums)),
        ]:
            stack.enter_context(patch.object(module, name, replacement))
        case.solve()
    return list(found.values())


def counted_row(card: Card, case: Case, tried: Trial) -> list[str]:
    plans = compile_for(card, case, tried.waits)
    counts = [(plan.n_fits, each) for plan in plans for each in plan.counts]
    launches = [(n_fits, launch) for n_fits, each in counts for launch in each.launches]
    megabytes = sum(one.trips * one.bytes / n_fits for n_fits, one in launches) / 1e6
    operations = sum(one.trips * sum(one[3:]) / n_fits for n_fits, one in launches) / 1e6
    # The host's core solves what is left while the card is idle.
    left = (1 - tried.certified) * tried.kernel_seconds
    low, high = (
        tried.kernel_seconds / (left + sum(card.seconds(one, k) / n for n, one in launches))
        for k in (0, 1)
    )
    return [
        case.name,
        f"{plans[0].n_fits:,}",
        f"{megabytes:.2g}" if megabytes < 10 else f"{megabytes:.0f}",
        f"{operations:.2g}" if operations < 10 else f"{operations:.0f}",
        f"{sum(one.trips for _, one in launches):,}",
        str(tried.waits + sum(each.waits for _, each in counts)),
        str(sum(each.sorts + each.scatters for _, each in counts)),
        f"{max(plan.memory for plan in plans) / 2**20:,.0f}",
        "{:.1f} ({:.1f})".format(*np.sum([plan.seconds for plan in plans], axis=0)),
        f"{low:.2g} to {high:.2g}",
    ]


def main() -> None:
    words, load = sys.argv[1:], os.getloadavg()[1]
    tables: dict[str, list[list[str]]] = {"trials": [], **{card.name: [] for card in CARDS}}
    # What an earlier run compiled would shorten this one's times.
    jax.config.update("jax_enable_compilation_cache", False)
    for case in cases():
        if words and not any(word in case.name for word in words):
            continue
        tried = trial(case)
        shown = f"{tried.certified:.1%}", f"{tried.distance:.0e}", duration(tried.kernel_seconds)
        tables["trials"].append([case.name, *shown])
        for card in CARDS[:1] if words else CARDS:
            tables[card.name].append(counted_row(card, case, tried))
            print(card.name, *tables[card.name][-1], *shown, sep=" | ", flush=True)
    if not words:
        machine = {"jax": version("jax"), "cores": devices.usable_cores(), "load": load}
        template = Template((ROOT / "benchmarks" / "gpu.md.j2").read_text(), trim_blocks=True)
        page = template.render(tables=tables, host=list(gpu_host.rows()), **machine)
        PAGE.write_text(page.rstrip() + "\n")
        print(f"Wrote {PAGE}", file=sys.stderr)


if __name__ == "__main__":
    main()
