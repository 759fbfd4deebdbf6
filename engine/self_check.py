"""Checks the JAX solver on a device against the CPU's own solver, and times the two."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.engine import devices
from quantinfer.engine.devices import GpuUnusable
from quantinfer.engine.inference.multipliers import packed_multipliers
from quantinfer.engine.solver import Problem, Resampler, batch

# Coefficients of size 1 may differ by this much.
_TOLERANCE = 1e-9
# The host solves what a device does not certify, which would hide a device that certifies nothing.
_LEAST_CERTIFIED = 0.8
# The CPU makes this many draws, and the device at least as many.
_COMPARED_DRAWS = 1024


class Workload(NamedTuple):
    """Wild bootstrap draws at the median. `gpu_draws` fill one block of a GPU."""

    name: str
    n_rows: int
    n_terms: int
    n_groups: int
    gpu_draws: int

    def resampler(self) -> Resampler:
        """Return 250 clusters with common shocks. With fixed effects, the outcome has ties."""
        rng = np.random.default_rng(0)
        clusters = np.arange(self.n_rows) * 250 // self.n_rows
        x = rng.normal(size=(self.n_rows, self.n_terms))
        x += rng.normal(size=(250, self.n_terms))[clusters]
        y, x[:, 0] = x.sum(1), 1
        if not self.n_groups:
            return Resampler(Problem(x, y), [0.5], clusters)
        groups = rng.integers(self.n_groups, size=self.n_rows)
        return Resampler(Problem(x[:, 1:].round(), y.round(1), None, groups), [0.5], clusters)


DENSE = Workload("5,000 rows, 10 terms", 5000, 10, 0, 2**15)
FIXED_EFFECTS = Workload("2,000 tied rows, 20 fixed effects", 2000, 4, 20, 2**14)


class Finding(NamedTuple):
    """Times are of the wall clock, with the host's work and any transfers."""

    workload: str
    fault: str | None
    certified: float
    compile_seconds: float
    seconds_per_fit: float
    cpu_seconds_per_fit: float

    @property
    def speedup(self) -> float:
        """How many times as fast as the CPU's solver the device fits."""
        return self.cpu_seconds_per_fit / self.seconds_per_fit


def check_gpu(quick: bool = False) -> list[Finding]:
    """Return the findings of a GPU that passes, and otherwise raise `GpuUnusable`.

    A `quick` check leaves out fixed effects, which take the longest to compile.
    """
    findings = []
    for workload in [DENSE] if quick else [DENSE, FIXED_EFFECTS]:
        try:
            finding = compare(workload, lambda: devices.use("gpu"), workload.gpu_draws)
        except InputError as error:
            raise GpuUnusable(f"JAX cannot open it. {error.__cause__}") from error
        except Exception as error:
            raise GpuUnusable(f"It fails on {workload.name}: {error}") from error
        if finding.fault:
            raise GpuUnusable(f"It fails its check on {workload.name}. {finding.fault}")
        findings.append(finding)
    return findings


def compare(
    workload: Workload,
    on_device: Callable[[], AbstractContextManager[object]],
    n_draws: int = _COMPARED_DRAWS,
) -> Finding:
    """Make the same draws twice on the CPU and twice `on_device`. The first call compiles."""

    def draws(count: int) -> tuple[np.ndarray, float]:
        """Return some wild bootstrap draws, NaN where unverified, and the seconds that
        they took.
        """
        started = time.perf_counter()
        fits = resampler.perturbed(packed_multipliers("mammen", 1, 0, count, 250))
        seconds = time.perf_counter() - started
        return np.where(fits.verified[..., None], fits.coefficients, np.nan), seconds

    with devices.use("cpu"):
        resampler = workload.resampler()
        _, (expected, cpu_seconds) = draws(_COMPARED_DRAWS), draws(_COMPARED_DRAWS)
    with on_device(), batch.certified_shares() as shares:
        (first, first_seconds), (second, seconds) = draws(n_draws), draws(n_draws)
    certified = min(shares, default=0.0)
    distance, fault = np.abs(first[:_COMPARED_DRAWS] - expected).max(), None
    if not distance <= _TOLERANCE:
        fault = f"Its coefficients differ from the CPU's by up to {distance:.1e}."
    elif not np.array_equal(first, second):
        fault = "Its results vary between runs."
    elif certified < _LEAST_CERTIFIED:
        fault = f"It certifies only {certified:.0%} of its fits."
    times = max(0.0, first_seconds - seconds), seconds / n_draws, cpu_seconds / _COMPARED_DRAWS
    return Finding(workload.name, fault, certified, *times)
