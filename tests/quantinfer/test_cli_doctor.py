from types import SimpleNamespace

import pytest

from quantinfer.cli import doctor
from quantinfer.engine import devices, self_check
from quantinfer.engine.jobs import gpu_process
from quantinfer.engine.solver import batch, compiled


@pytest.fixture
def machine(monkeypatch):
    """Return a function that gives this machine a driver, a plugin and a GPU's findings, or not."""
    monkeypatch.setenv("QUANTINFER_SOLVER", "")
    monkeypatch.setattr(devices, "configure_process", lambda **options: None)
    monkeypatch.setattr(devices, "allowed_platforms", lambda: "")
    monkeypatch.setattr(self_check, "DENSE", self_check.Workload("500 rows", 500, 3, 0, 0))
    monkeypatch.setattr(batch, "_MAIN_PATH_ROWS", 2**19)

    def equip(driver, plugin, findings=None):
        monkeypatch.setattr(doctor, "_has_nvidia_driver", lambda: driver)
        monkeypatch.setattr(devices, "gpu_plugins", lambda: ["xla_cuda12"] if plugin else [])
        if findings:
            process = SimpleNamespace(check=lambda: ("gpu (L4)", findings), close=lambda: None)
            monkeypatch.setattr(gpu_process, "GpuProcess", lambda: process)

    return equip


def test_the_two_solvers_are_compared_and_a_driver_with_no_plugin_is_noticed(cli, machine):
    machine(driver=True, plugin=False)
    done = cli("doctor")
    assert done.code == 0
    assert "Kernel, 500 rows" in done.out
    assert "certified. Passed." in done.out
    assert "pip install 'quantinfer[cuda]'" in done.out


def test_a_gpu_is_timed_in_cores(cli, machine, monkeypatch):
    monkeypatch.setattr(doctor, "_examine_cpu", lambda: True)
    machine(True, True, [self_check.Finding("dense", None, 0.99, 4.0, 2e-6, 1e-5)])
    done = cli("doctor")
    assert done.code == 0
    assert "GPU: L4" in done.out
    assert "worth 5.0 cores" in done.out


def test_a_plugin_that_finds_no_gpu_fails_with_advice(cli, machine, monkeypatch):
    monkeypatch.setattr(doctor, "_examine_cpu", lambda: True)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    machine(driver=False, plugin=True)
    done = cli("doctor")
    assert done.code == 1
    assert "JAX cannot open it" in done.out
    assert "Install NVIDIA's driver" in done.out


@pytest.mark.parametrize(("content", "cause"), [(None, "did not build"), (b"", "cannot be loaded")])
def test_a_kernel_that_is_absent_or_broken_is_explained(content, cause, tmp_path, monkeypatch):
    if content is not None:
        (tmp_path / "kernel").write_bytes(content)
    monkeypatch.setattr(compiled, "_path", lambda build: tmp_path / "kernel")
    for cached in ("library", "_target"):
        monkeypatch.setattr(compiled, cached, getattr(compiled, cached).__wrapped__)
    assert cause in compiled.why_unusable()
    assert compiled.usable_builds.__wrapped__() == []
