"""Where JAX computes. JAX is imported only when a function here is called."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path

from quantinfer.api_schemas.errors import InputError

_ours = False


def configure_process(*, gpu: bool | None = None, single_thread: bool = False) -> None:
    """Set JAX up in a process of our own, before it is imported. Never for a user's process.

    `gpu=None` lets JAX find what there is.
    """
    global _ours
    _ours = True
    if gpu is False:
        os.environ["JAX_PLATFORMS"] = "cpu"
    if single_thread:
        # XLA's pool ignores the usual variables and reads only the first of these.
        for name in ("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
            os.environ[name] = "1"
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def cache_directory() -> Path:
    """Where JAX keeps its compiled solver between runs."""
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
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def use(choice: str) -> Iterator[str]:
    """Compute in float64 on the chosen kind of device, in this thread alone; yield its name."""
    jax = import_module("jax")
    try:
        device = jax.devices(None if choice == "auto" else choice)[0]
    except RuntimeError:
        if choice != "gpu":
            raise
        message = 'This job asks for a GPU, and JAX finds none here. Set device to "auto" or "cpu".'
        raise InputError("no_gpu", message, "device") from None
    with jax.enable_x64(True), jax.default_device(device):
        yield "cpu" if device.platform == "cpu" else f"{device.platform} ({device.device_kind})"
