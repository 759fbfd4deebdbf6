"""Starting Ray, or joining a cluster, without a word to any outside address.

Left to itself, Ray asks cloud metadata services where it runs and opens a socket toward a public
DNS server to learn its own address. Call `connect` in a process of our own, before Ray is imported
and from the main thread: Ray's processes die with the thread that started them.
"""

import logging
import os
import secrets
import site
from pathlib import Path
from typing import Any

import psutil

from quantinfer.engine.devices import cache_directory

_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # Despite its name, this makes Ray take 127.0.0.1 as its address on Linux too. A driver that
    # joins a cluster gets its address from the node that it runs on.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    # Under `uv run`, Ray would upload the working directory.
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
# Only tables and prepared jobs pass through the object store, and it spills to disk when full.
_OBJECT_STORE_SHARE = 0.1
_OBJECT_STORE_BYTES = (2**27, 2**32)


def connect(address: str | None, workers: int | None, scratch: Path) -> str:
    """Return the cluster's id. `scratch` is an empty folder with a short path, for sockets."""
    os.environ.update(_QUIET)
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


def _make_private_home(home: Path, cache: Path) -> None:
    # Resolved first, so that workers still find the user's compiled kernels and packages.
    os.environ["QUANTINFER_CACHE_DIR"] = str(cache)
    os.environ["PYTHONUSERBASE"] = site.getuserbase()
    # Ray asks the metadata services only if this file is missing.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    # Ray would make this token itself, but says so in a line that breaks a JSON log.
    token = home / ".ray" / "auth_token"
    token.parent.mkdir(mode=0o700)
    token.touch(mode=0o600)
    token.write_text(secrets.token_hex(32))
    os.environ["HOME"] = str(home)


def _object_store_bytes() -> int:
    least, most = _OBJECT_STORE_BYTES
    return max(least, min(int(psutil.virtual_memory().total * _OBJECT_STORE_SHARE), most))
