"""Where JAX computes. JAX is imported only when a function here is called."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from quantinfer.api_schemas.errors import InputError

_ours = _holds_gpu = False
# What JAX_PLATFORMS was, if this process has confined itself to the CPU but may start others.
_given_platforms: str | None = None


class GpuUnusable(Exception):
    """A GPU cannot be opened, fails its check, or breaks down. It then counts as none."""


def configure_process(*, gpu: bool | None = None, single_thread: bool = False) -> None:
    """Set JAX up in a process of our own, before it is imported. Never for a user's process.

    With `gpu=None` it opens no GPU, which takes seconds, but may start a process that does.
    """
    global _ours, _holds_gpu, _given_platforms
    _ours, _holds_gpu = True, bool(gpu)
    platforms = os.environ.get("JAX_PLATFORMS", "")
    _given_platforms = platforms if gpu is None else None
    if not gpu:
        os.environ["JAX_PLATFORMS"] = "cpu"
    elif platforms and "cpu" not in platforms.split(","):
        # The host solves what the GPU leaves.
        os.environ["JAX_PLATFORMS"] = f"{platforms},cpu"
    if single_thread:
        # XLA's pool ignores the usual variables and reads only the first of these.
        for name in ("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
            os.environ[name] = "1"
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def own_device() -> str:
    """Return the kind of device that this process was set up for."""
    return "gpu" if _holds_gpu else "cpu"


def allowed_platforms() -> str:
    """Return JAX_PLATFORMS for a process that is to open a GPU. Empty allows any."""
    return os.environ.get("JAX_PLATFORMS", "") if _given_platforms is None else _given_platforms


def gpu_plugins() -> list[str]:
    """Return the installed plugins through which JAX could reach a GPU."""
    return sorted({plugin.name for plugin in entry_points(group="jax_plugins")})


def may_have_gpu() -> bool:
    """Return whether it is worth starting a process to look for a GPU."""
    return allowed_platforms() != "cpu" and bool(gpu_plugins())


def cache_directory() -> Path:
    """Return where JAX keeps its compiled solver between runs."""
    if chosen := os.environ.get("QUANTINFER_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "quantinfer"


@cache
def keep_compilations() -> None:
    """Turn on JAX's cache of compiled code, in a process of our own that has not chosen one."""
    jax = import_module("jax")
    if _ours and not jax.config.jax_compilation_cache_dir:
        jax.config.update("jax_compilation_cache_dir", str(cache_directory() / "jax"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
        import_module("jax.experimental.compilation_cache.compilation_cache").reset_cache()


def usable_cores() -> int:
    """Count the cores on which this process may run."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def use(choice: str) -> Iterator[str]:
    """Compute in float64 on the chosen kind of device, in this thread alone; yield its name.

    "auto" is the CPU. A runner asks for "gpu" for those chunks that gain by it.
    """
    jax, device = import_module("jax"), first_device("gpu" if choice == "gpu" else "cpu")
    with jax.enable_x64(True), jax.default_device(device):
        yield "cpu" if device.platform == "cpu" else f"{device.platform} ({device.device_kind})"


def first_device(platform: str) -> Any:
    """Return JAX's first "cpu" or "gpu"."""
    jax, failure = import_module("jax"), None
    # If a GPU's client cannot start, JAX's first answer is that error, even when asked for the CPU.
    try:
        jax.devices("cpu")
    except RuntimeError as error:
        failure = error
    try:
        return jax.devices(platform)[0]
    except RuntimeError as error:
        if platform == "cpu":
            error.add_note('quantinfer always needs the CPU: add "cpu" to JAX_PLATFORMS.')
            raise
        message = 'This job asks for a GPU, and JAX finds none here. Set device to "auto" or "cpu".'
        raise InputError("no_gpu", message, "device") from failure or error
