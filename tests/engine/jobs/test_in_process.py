"""`device: auto` in one process, with stand-in GPUs that are slower and faster than a core."""

import sys
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest

from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine import devices
from quantinfer.engine.jobs import gpu_process, in_process, job
from quantinfer.engine.jobs.device_choice import GpuRecord
from quantinfer.engine.jobs.protocol import Work
from tests.engine.jobs.test_job import SPEC

# Here a step takes a core this long, so a job of 200 steps is a long one.
STEP, STEP_SECONDS = 100, 0.004
# The time that each thread has spent by the stand-ins' speeds, whatever the machine's load.
CLOCK = threading.local()


@pytest.fixture(autouse=True)
def _a_gpu_that_starts_quickly(monkeypatch):
    memory = SimpleNamespace(record=GpuRecord(8, 0.02), start_seconds=0.02, unusable=False)
    monkeypatch.setattr(in_process, "_Experience", memory)
    monkeypatch.setattr(in_process, "CHUNK_SECONDS", STEP_SECONDS)
    clock = SimpleNamespace(perf_counter=lambda: getattr(CLOCK, "now", 0.0))
    monkeypatch.setattr(in_process, "time", clock)
    monkeypatch.setattr(devices, "may_have_gpu", lambda: True)


def units(start, stop, speedup=1.0):
    seconds = (stop - start) / STEP * STEP_SECONDS / speedup
    CLOCK.now = getattr(CLOCK, "now", 0.0) + seconds
    time.sleep(seconds)
    return {"units": np.arange(start, stop)}


class StandIn:
    def __init__(self, speedup, n_chunks=np.inf, starts=True):
        self.speedup, self.n_chunks, self.starts = speedup, n_chunks, starts
        self.opened, self.closed = 0, threading.Event()

    def __call__(self):
        self.opened += 1
        return self

    def check(self, quick):
        if not self.starts:
            self.closed.wait()
            raise devices.GpuUnusable("Ended.")
        return "gpu (stand-in)", []

    def hold(self, job):
        pass

    def chunk(self, start, stop):
        self.n_chunks -= 1
        if self.n_chunks < 0:
            raise devices.GpuUnusable("It fell off the bus.")
        return units(start, stop, self.speedup)

    def close(self):
        self.closed.set()


def share_on_gpu(monkeypatch, gpu, n_steps, threads=2, device="auto"):
    monkeypatch.setattr(in_process, "GpuProcess", gpu)
    work = Work(n_steps * STEP, round(STEP / STEP_SECONDS))
    prepared = SimpleNamespace(spec=SimpleNamespace(device=device), work=work, most_units=10**9)
    chunks = list(in_process.Chunks(prepared, units, threads, None).in_order())
    np.testing.assert_array_equal(
        np.hstack([one.part["units"] for one in chunks]), range(work.total)
    )
    assert gpu.closed.is_set() == bool(gpu.opened)
    return sum(len(one.part["units"]) for one in chunks if one.gpu) / work.total


@pytest.mark.parametrize(("n_steps", "device"), [(5, "auto"), (100, "cpu")])
def test_no_gpu_is_opened_for_a_short_job_or_one_that_asks_for_the_cpu(
    monkeypatch, n_steps, device
):
    gpu = StandIn(100)
    share_on_gpu(monkeypatch, gpu, n_steps, device=device)
    assert not gpu.opened


@pytest.mark.parametrize("threads", [1, 2])
def test_a_fast_gpu_takes_chunks_of_a_long_job(monkeypatch, threads):
    assert share_on_gpu(monkeypatch, StandIn(1000), 300, threads) > 0.5


def test_a_slow_gpu_gets_none(monkeypatch):
    gpu = StandIn(0.05)
    assert share_on_gpu(monkeypatch, gpu, 200) == 0
    assert gpu.opened


def test_a_job_does_not_wait_for_a_gpu_that_is_still_starting(monkeypatch):
    gpu = StandIn(100, starts=False)
    assert share_on_gpu(monkeypatch, gpu, 100) == 0
    assert gpu.opened


def test_a_gpu_that_breaks_loses_no_units_and_is_not_opened_again(monkeypatch, caplog):
    gpu = StandIn(1000, n_chunks=3)
    for _ in range(2):
        share_on_gpu(monkeypatch, gpu, 200)
    assert gpu.opened == 1
    assert "It fell off the bus." in caplog.text


def test_the_gpu_s_process_makes_the_same_chunk_and_reports_its_own_death(monkeypatch):
    script = (
        "import jax; from quantinfer.engine import devices;"
        "devices.first_device = lambda platform: print('noise') or jax.devices()[0];"
        "from quantinfer.engine.jobs.gpu_process import serve; serve()"
    )
    monkeypatch.setattr(gpu_process, "COMMAND", [sys.executable, "-c", script])
    prepared = job.prepare(parse_spec(SPEC), None, job.current_limits())
    process = gpu_process.GpuProcess()
    try:
        process.hold(prepared)
        np.testing.assert_equal(process.chunk(3, 20), job.chunk(prepared, 3, 20))
    finally:
        process.close()
    with pytest.raises(devices.GpuUnusable, match="has died"):
        process.chunk(3, 20)
