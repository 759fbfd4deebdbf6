"""Starting Ray, or joining a cluster, without a word to any outside address.

Left to itself, Ray asks cloud metadata services where it runs and opens a socket toward a public
DNS server to learn its own address. Call `connect` in a process of our own, before Ray is imported
and from the main thread: Ray's processes die with the thread that started them.
"""

import logging
import os
import secrets
import site
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from quantinfer.engine.devices import cache_directory
from quantinfer.engine.machine import usable_memory

_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # Despite its name, this makes Ray take 127.0.0.1 as its address on Linux too. A driver that
    # joins a cluster gets its address from the node that it runs on.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    # Under `uv run`, Ray would upload the working directory.
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
# A cluster of our own has no reader for Ray's reports, and no other node to balance load with.
# Each of these would take time from the workers. Ray's own variables override them.
_FRUGAL = {
    "RAY_enable_metrics_collection": "0",
    "RAY_enable_timeline": "0",
    "RAY_event_stats": "0",
    "RAY_task_events_report_interval_ms": "0",
    "RAY_raylet_report_resources_period_milliseconds": "1000",
}
# The autoscaler, the forwarder of logs to drivers, and the server of usage statistics. Each is a
# Python process that imports Ray, and `ray.init` has no option to leave it out.
_UNUSED_SERVICES = ("start_monitor", "start_log_monitor", "start_api_server")
# The object store holds columns, prepared jobs and their parts, and spills to disk when full.
_OBJECT_STORE_SHARE = 0.1
_OBJECT_STORE_BYTES = (2**27, 2**32)


def connect(address: str | None, workers: int | None, scratch: Path) -> str:
    """Return the cluster's id. `scratch` is an empty folder with a short path, for sockets."""
    os.environ.update(_QUIET)
    if not address:
        os.environ.update(_FRUGAL | os.environ)
    import ray

    options: dict[str, Any] = {"log_to_driver": False, "logging_level": logging.ERROR}
    folder, home = Path.cwd(), str(Path.home())
    cache = cache_directory().absolute()
    # Workers import from the driver's folder, so it must not be one with the user's modules.
    os.chdir(scratch)
    try:
        if address:
            ray.init(address, **options)
        else:
            _make_private_home(scratch, cache)
            _leave_out_services(ray._private.node.Node)
            ray.init(
                "local",
                num_cpus=workers,
                include_dashboard=False,
                object_store_memory=_object_store_bytes(),
                _temp_dir=str(scratch),
                **options,
            )
    finally:
        os.chdir(folder)
        # The database and blob drivers look for their credentials in the real home.
        os.environ["HOME"] = home
    return str(ray.get_runtime_context().get_session_name())


def disconnect(address: str | None) -> None:
    """Leave the cluster, or end our own. The process must then exit at once, by `os._exit`."""
    if not address:
        # It holds nothing that lasts, and Ray would wait a second or two for it to end by itself.
        for process in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                process.kill()
    elif ray := sys.modules.get("ray"):
        ray.shutdown()


def _make_private_home(home: Path, cache: Path) -> None:
    # Resolved first, so that workers still find the user's compiled solver and packages.
    os.environ["QUANTINFER_CACHE_DIR"] = str(cache)
    os.environ["PYTHONUSERBASE"] = site.getuserbase()
    # Ray asks the metadata services only if this file is missing.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    # Ray would keep its token in a file here, which every new worker would need to find.
    os.environ["RAY_AUTH_TOKEN"] = secrets.token_hex(32)
    os.environ["HOME"] = str(home)


def _leave_out_services(node_class: type) -> None:
    for name in _UNUSED_SERVICES:
        # Under another name it would start, and the server of statistics calls outside addresses.
        if not callable(getattr(node_class, name, None)):
            raise RuntimeError(
                f"This release of Ray has no Node.{name}, so it cannot be started quietly. "
                "Install the release that quantinfer requires; `pip check` names it."
            )
        setattr(node_class, name, lambda *_, **__: None)


def _object_store_bytes() -> int:
    least, most = _OBJECT_STORE_BYTES
    return max(least, min(int(usable_memory() * _OBJECT_STORE_SHARE), most))
