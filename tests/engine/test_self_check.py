"""A GPU's check of itself, with the CPU standing in for sound and broken ones."""

import subprocess
import sys
from contextlib import contextmanager

import pytest

from quantinfer.engine import devices, self_check
from quantinfer.engine.solver import batch
from quantinfer.engine.solver.portable import blocks


@pytest.fixture
def check(monkeypatch):
    """Return a function that checks a stand-in, which applies `spoil` to each batch's optima."""
    use, solve = devices.use, blocks.solve

    def run(spoil=lambda found: None):
        def spoilt(*arguments):
            spoil(found := solve(*arguments))
            return found

        @contextmanager
        def on(choice):
            with monkeypatch.context() as patch, use("cpu"):
                patch.setattr(batch, "is_accelerator", lambda device: choice == "gpu")
                patch.setattr(blocks, "solve", spoilt)
                yield choice

        monkeypatch.setattr(devices, "use", on)
        monkeypatch.setattr(self_check, "_COMPARED_DRAWS", 64)
        monkeypatch.setattr(self_check, "DENSE", self_check.Workload("small", 500, 3, 0, 128))
        return self_check.check_gpu(quick=True)

    return run


def test_a_sound_device_passes(check):
    (finding,) = check()
    assert finding.certified > 0.9


def crash(found):
    raise RuntimeError("CUDA_ERROR_ILLEGAL_ADDRESS")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda found: found.point.__imul__(1 + 1e-7), "differ from the CPU's"),
        (lambda found: found.point.fill(float("nan")), "differ from the CPU's"),
        (lambda found, k=iter([0, 1e-13]): found.point.__iadd__(next(k)), "vary between runs"),  # noqa: B008
        (lambda found: found.verified.fill(False), "certifies only 0%"),
        (crash, "CUDA_ERROR_ILLEGAL_ADDRESS"),
    ],
)
def test_a_broken_device_fails(check, spoil, message):
    with pytest.raises(devices.GpuUnusable, match=message):
        check(spoil)


def test_a_gpu_whose_client_cannot_start_counts_as_none():
    script = """
import os
os.environ.pop("JAX_PLATFORMS")
from jax.extend.backend import register_backend_factory
from quantinfer.engine import devices, self_check

def broken():
    raise RuntimeError("no devices are visible")

register_backend_factory("broken", broken, priority=500, fail_quietly=False)
with devices.use("auto") as name:
    print(name)
try:
    self_check.check_gpu()
except devices.GpuUnusable as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.startswith("cpu\nJAX cannot open it."), done.stderr
