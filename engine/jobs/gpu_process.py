"""A GPU in a process of its own, which takes pickled requests on its standard input.

Compiling cannot be interrupted, a broken driver can crash its process, and a user's own JAX must
stay as it is. A separate process can simply be ended when the job is done.
"""

import os
import pickle
import subprocess
import sys
from contextlib import suppress
from importlib import import_module
from typing import Any

from quantinfer.engine import devices
from quantinfer.engine.devices import GpuUnusable
from quantinfer.engine.jobs.protocol import Part

# -P keeps the user's own modules from shadowing ours. JAX is set up before NumPy is imported.
COMMAND = [
    sys.executable,
    "-P",
    "-c",
    "from quantinfer.engine import devices;"
    "devices.configure_process(gpu=True, single_thread=True);"
    "from quantinfer.engine.jobs.gpu_process import serve; serve()",
]


class GpuProcess:
    """Each method raises `GpuUnusable` if its request fails in any way."""

    def __init__(self) -> None:
        environment = os.environ | {"JAX_PLATFORMS": devices.allowed_platforms()}
        # In a session of its own, it leaves Ctrl-C to its parent.
        self._process = subprocess.Popen(
            COMMAND,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            start_new_session=True,
        )

    def check(self, quick: bool = False) -> tuple[str, list[Any]]:
        """Return the GPU's name and the findings of `self_check.check_gpu`."""
        name, findings = self._ask("check", quick)
        return name, findings

    def hold(self, job: Any) -> None:
        """Send the process a prepared job, which it keeps for later chunks."""
        self._ask("hold", job)

    def chunk(self, start: int, stop: int) -> Part:
        """Compute units `start` to `stop` of the held job on the GPU."""
        part: Part = self._ask("chunk", start, stop)
        return part

    def close(self) -> None:
        """Kill the process, and close its pipes."""
        self._process.kill()
        self._process.wait()
        for pipe in (self._process.stdin, self._process.stdout):
            with suppress(OSError):
                if pipe:
                    pipe.close()

    def _ask(self, *request: Any) -> Any:
        """Send a request and wait for its reply, raising `GpuUnusable` if the process fails."""
        requests, replies = self._process.stdin, self._process.stdout
        assert requests
        assert replies
        try:
            pickle.dump(request, requests, pickle.HIGHEST_PROTOCOL)
            requests.flush()
            reply = pickle.load(replies)
        except (OSError, ValueError, EOFError, pickle.UnpicklingError) as error:
            raise GpuUnusable("The process that opened it has died.") from error
        if isinstance(reply, GpuUnusable):
            raise reply
        return reply


class _Server:
    """Imports by name, since these modules lie above this one."""

    def check(self, quick: bool) -> tuple[str, list[Any]]:
        """Check the GPU against the CPU, and return its name and the findings."""
        findings = import_module("quantinfer.engine.self_check").check_gpu(quick)
        with devices.use("gpu") as name:
            return name, findings

    def hold(self, job: Any) -> None:
        """Keep a prepared job for later chunks."""
        self._job = job

    def chunk(self, start: int, stop: int) -> Any:
        """Compute units `start` to `stop` of the held job on the GPU."""
        return import_module("quantinfer.engine.jobs.job").chunk(self._job, start, stop, "gpu")


def serve() -> None:
    """Answer requests until the parent closes the pipe."""
    # Whatever a library prints must not mix with the replies.
    replies, server = os.fdopen(os.dup(1), "wb"), _Server()
    os.dup2(2, 1)
    with suppress(EOFError, BrokenPipeError):
        while True:
            name, *arguments = pickle.load(sys.stdin.buffer)
            try:
                reply = getattr(server, name)(*arguments)
            except Exception as error:
                reply = GpuUnusable(str(error) or type(error).__name__)
            pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
            replies.flush()
