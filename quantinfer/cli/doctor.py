"""`quantinfer doctor`: the solvers and devices at hand, whether they agree, and their speeds."""

import os
import platform
import shutil
from collections.abc import Iterator
from contextlib import closing, contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from quantinfer.engine import devices

if TYPE_CHECKING:
    from quantinfer.engine.self_check import Finding

_INSTALL_CUDA = "Install JAX's CUDA 12 libraries (6 GB):  pip install 'quantinfer[cuda]'"
_BUILD_KERNEL = (
    "Install quantinfer again, with the environment variable QUANTINFER_REQUIRE_KERNEL set to 1\n"
    "  so that pip shows any fault of the build. It needs no compiler: where there is none, pip\n"
    "  fetches Zig. With --no-build-isolation, first run `pip install ziglang`."
)


def doctor() -> None:
    """Test and time the solver on this machine's CPU and GPU, and say what to install.

    It takes up to a minute, and exits with 1 if a device that is installed fails its test.
    """
    devices.configure_process(single_thread=True)
    releases = ", ".join(f"{name} {version(name)}" for name in ("quantinfer", "jax", "jaxlib"))
    typer.echo(f"{releases}, Python {platform.python_version()}")
    sound = [_examine_cpu(), _examine_gpu()]
    if not all(sound):
        raise typer.Exit(1)


def _examine_cpu() -> bool:
    from quantinfer.engine import self_check, solver
    from quantinfer.engine.solver import compiled

    typer.echo(f"\nCPU: {platform.machine()}, {devices.usable_cores()} cores")
    has_kernel = solver.solver_name("cpu") == "kernel"
    if has_kernel:
        typer.echo("  The compiled kernel runs here. The JAX solver is tested against it.")
    elif os.environ.get("QUANTINFER_SOLVER") == "jax":
        typer.echo("  QUANTINFER_SOLVER=jax turns the compiled kernel off, which is much faster.")
    else:
        typer.echo(
            "  There is no compiled kernel, so the JAX solver runs, about ten times as slowly.\n"
            f"  {compiled.why_unusable()}\n  {_BUILD_KERNEL}"
        )
    finding = self_check.compare(self_check.DENSE, _on_the_jax_solver)
    if has_kernel:
        typer.echo(
            f"  Kernel, {finding.workload}: {finding.cpu_seconds_per_fit * 1e6:.3g} µs a fit"
        )
    typer.echo(f"  JAX solver, {_described(finding)}")
    return finding.fault is None


def _examine_gpu() -> bool:
    from quantinfer.engine.jobs.gpu_process import GpuProcess

    if not _has_nvidia_driver() and not devices.gpu_plugins():
        typer.echo("\nGPU: none. quantinfer can use NVIDIA's, and this machine has no such driver.")
        return True
    if not devices.gpu_plugins() and platform.system() == "Windows":
        typer.echo("\nGPU: there is an NVIDIA driver, but JAX can use it only in WSL or on Linux.")
        return True
    if not devices.gpu_plugins():
        typer.echo(
            f"\nGPU: there is an NVIDIA driver, which JAX cannot use yet.\n  {_INSTALL_CUDA}"
        )
        return True
    if not devices.may_have_gpu():
        typer.echo("\nGPU: turned off by JAX_PLATFORMS=cpu. Unset that to use one.")
        return True
    try:
        with closing(GpuProcess()) as process:
            name, findings = process.check()
    except devices.GpuUnusable as error:
        advice = "Install NVIDIA's driver, 525 or later. A container needs `--gpus all`."
        if _has_nvidia_driver():
            advice = "Check that `nvidia-smi` shows a free GPU, and a driver of 525 or later.\n  "
            advice += _INSTALL_CUDA
        typer.echo(f"\nGPU: not usable, so jobs run on the CPU.\n  {error}\n  {advice}")
        return False
    typer.echo(f"\nGPU: {name.removeprefix('gpu (').removesuffix(')')}")
    for finding in findings:
        typer.echo(f"  {_described(finding)}\n    It is worth {finding.speedup:.1f} cores.")
    typer.echo("  docs/evidence/gpu.md has our estimates for an A100 and an L4, at 5,000 × 10.")
    return True


def _described(finding: "Finding") -> str:
    return (
        f"{finding.workload}: {finding.seconds_per_fit * 1e6:.3g} µs a fit, after "
        f"{finding.compile_seconds:.1f} s of compiling. {finding.certified:.1%} certified. "
        + (f"FAILED. {finding.fault}" if finding.fault else "Passed.")
    )


def _has_nvidia_driver() -> bool:
    return Path("/proc/driver/nvidia").exists() or shutil.which("nvidia-smi") is not None


@contextmanager
def _on_the_jax_solver() -> Iterator[None]:
    before = os.environ.get("QUANTINFER_SOLVER", "")
    os.environ["QUANTINFER_SOLVER"] = "jax"
    try:
        yield
    finally:
        os.environ["QUANTINFER_SOLVER"] = before
