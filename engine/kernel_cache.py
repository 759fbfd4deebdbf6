"""Reuses a compiled kernel in later processes, with no tracing and no change to JAX's settings.

JAX's own cache is keyed by the lowered program, so it saves neither tracing nor lowering. This one
is keyed by all that the program is made from.
"""

import hashlib
import inspect
import logging
import os
import pickle
import platform
import sys
import threading
import time
from collections.abc import Callable, Hashable
from functools import cache, cached_property, partial, wraps
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jaxlib import xla_client

from quantinfer.engine import devices, kernel_files

logger = logging.getLogger(__name__)

# Reported to `jax.monitoring` for each kernel that a process obtains, compiled or loaded.
OBTAINED = "/quantinfer/kernel_obtained_duration"
# These choose the device, which the key describes by itself.
_DEVICE_SETTINGS = ("jax_platforms", "jax_platform_name", "jax_default_device")
_PLAIN = (int, float, str, np.integer, np.floating, np.bool_)

# An executable that came from JAX's own cache serializes without its code, and fails when run.
_jax_cache_was_used = threading.Event()


def _hear(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _jax_cache_was_used.set()


jax.monitoring.register_event_listener(_hear)


def stored(build: Callable[..., Any]) -> Callable[..., Callable[..., Any]]:
    """Decorate a function from static arguments to a `jax.jit` function, which it then caches.

    The kernel must depend only on those arguments (numbers, text and tuples of them) and on the
    source files in `build`'s folder. `build` is called only when something has to be compiled.
    """
    # Read at import, since an upgrade may replace the files under a running process.
    source = _source_digest(Path(inspect.getfile(build)).parent)

    @cache
    @wraps(build)
    def kernel(*static: Any, **named: Any) -> Callable[..., Any]:
        if not all(isinstance(leaf, _PLAIN) for leaf in jax.tree.leaves((static, named))):
            raise TypeError(f"A kernel cannot be told from others by {static} and {named}.")
        name = source and repr((source, build.__module__, build.__qualname__, static, named))
        return _Kernel(name, partial(build, *static, **named))

    return kernel


class _Kernel:
    """Holds one executable for each device and each set of argument types."""

    def __init__(self, name: str | None, build: Callable[[], Any]) -> None:
        self._name = name
        self._build = build
        self._executables: dict[Hashable, Callable[..., Any]] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    def __call__(self, *arguments: Any) -> Any:
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return self._jitted(*arguments)
        leaves, tree = jax.tree.flatten(arguments)
        types = tuple((one.shape, one.dtype, one.weak_type) for one in map(jax.typeof, leaves))
        device = _device()
        signature = device, jax.enable_x64.value, tree, types
        with self._locks.setdefault(signature, threading.Lock()):
            if signature not in self._executables:
                started = time.perf_counter()
                self._executables[signature] = self._obtain(device, f"{tree} {types}", arguments)
                jax.monitoring.record_event_duration_secs(OBTAINED, time.perf_counter() - started)
        return self._executables[signature](*arguments)

    @cached_property
    def _jitted(self) -> Any:
        return self._build()

    def _obtain(self, device: Any, types: str, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        setting = _setting(device)
        if not (self._name and setting):
            return self._jitted.lower(*arguments).compile()
        key = hashlib.sha256(repr((self._name, types, setting)).encode()).hexdigest()
        if found := _load(key, device):
            return found
        with kernel_files.turn(key):
            if found := _load(key, device):
                return found
            lowered = self._jitted.lower(*arguments)
            executable = lowered.compile()
            # A call out of XLA, as to LAPACK, is set up while lowering, which a load would skip.
            if not (_jax_cache_was_used.is_set() or "custom_call" in lowered.as_text()):
                _save(key, executable)
            return executable


def _load(key: str, device: Any) -> Callable[..., Any] | None:
    if (content := kernel_files.read(key)) is None:
        return None
    try:
        code, takes, gives = pickle.loads(content)
        return serialize_executable.deserialize_and_load(
            code, takes, gives, backend=device.client, execution_devices=[device]
        )
    except Exception:
        logger.debug("A stored kernel does not load.", exc_info=True)
        return None


def _save(key: str, executable: Any) -> None:
    try:
        content = pickle.dumps(serialize_executable.serialize(executable))
    except Exception:
        logger.debug("A kernel cannot be stored.", exc_info=True)
    else:
        kernel_files.write(key, content)


def _device() -> Any:
    chosen = jax.default_device.value
    return jax.devices(chosen)[0] if isinstance(chosen, str | None) else chosen


def _setting(device: Any) -> tuple[Any, ...] | None:
    """All outside our source that bears on a kernel, or None if none may be stored."""
    options = jax.config.values
    if not options["jax_enable_compilation_cache"]:
        return None
    try:
        # It has the instruction sets of a CPU, or the model of a GPU.
        topology = xla_client.get_topology_for_devices([device]).fingerprint()
    except jax.errors.JaxRuntimeError:
        return None
    return (
        (sys.version, np.__version__, jax.__version__, jaxlib.__version__),
        (platform.machine(), device.client.platform_version, device.device_kind, device.id),
        topology,
        # XLA splits loops for as many threads as it has.
        os.environ.get("PJRT_NPROC") or devices.usable_cores(),
        os.environ.get("XLA_FLAGS"),
        sorted(item for item in options.items() if item[0] not in _DEVICE_SETTINGS),
    )


def _source_digest(folder: Path) -> str | None:
    """None if the source cannot be read, as in a frozen application."""
    paths = sorted(folder.rglob("*.py"))
    try:
        texts = [(path.name, path.read_bytes()) for path in [*paths, Path(__file__)]]
    except OSError:
        return None
    return hashlib.sha256(repr(texts).encode()).hexdigest() if paths else None
