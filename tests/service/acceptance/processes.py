"""`quantinfer serve` and Ray nodes as real processes."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil

from tests.service.harness import PATIENCE, Client, until


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Family:
    """A process and all that it is seen to start. On exit, any that are left are killed."""

    def __init__(self, command, log, environment, cwd=None):
        self.log = log
        inherited = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(("QUANTINFER_", "RAY_")) or name == "QUANTINFER_CACHE_DIR"
        }
        with log.open("w") as file:
            self.process = psutil.Popen(
                [str(word) for word in command],
                env=inherited | {name: str(value) for name, value in environment.items()},
                cwd=cwd,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
            )
        self._seen = {self.process}

    def members(self, words=""):
        """The living processes whose command line holds `words`."""
        with suppress(psutil.NoSuchProcess):
            self._seen.update(self.process.children(recursive=True))
        found = []
        for process in self._seen:
            with suppress(psutil.NoSuchProcess):
                if is_alive(process) and words in " ".join(process.cmdline()):
                    found.append(process)
        return found

    def workers(self):
        return self.members("ray::Actor")

    def kill_all(self):
        for process in self.members():
            with suppress(psutil.NoSuchProcess):
                process.kill()

    def await_end(self):
        """Return the exit status, once no member is left."""
        status = self.process.wait(PATIENCE)
        until(lambda: not self.members(), "all processes to end")
        return status

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill_all()
        self.process.wait()
        # pytest shows this for a test that failed.
        print(f"--- {self.log.name}\n{self.log.read_text()[-20_000:]}")


class Serve(Family):
    def __init__(self, log, *options, environment=None, prefix=(), cwd=None):
        program = Path(sys.executable).with_name("quantinfer")
        command = [*prefix, program, "serve", "--port", 0, *options]
        super().__init__(command, log, environment or {}, cwd)
        self._client = None

    def records(self):
        lines = self.log.read_text().splitlines()
        return [json.loads(line) for line in lines if line.startswith("{") and line.endswith("}")]

    def said(self, message, job_id):
        return [
            record
            for record in self.records()
            if record["message"].startswith(message) and record.get("job_id") == job_id
        ]

    @property
    def url(self):
        def announced():
            assert is_alive(self.process), self.log.read_text()
            return next((record["url"] for record in self.records() if "url" in record), None)

        return until(announced, "the service to listen")

    @property
    def client(self):
        self._client = self._client or Client(self.url)
        return self._client

    def await_workers(self, count):
        until(lambda: self.client.get("/readyz").json().get("workers") == count, f"{count} workers")

    def dispatcher(self):
        [process] = [one for one in self.members("-P -m") if "dispatcher" in one.cmdline()[-1]]
        return process

    def stop(self, number=signal.SIGTERM):
        self.members()
        [process] = [one for one in self.members("serve --port") if one.name() != "strace"]
        process.send_signal(number)
        return self.await_end()


def ray_node(folder, address, *options, environment, prefix=()):
    """`ray start`. Only for a network of the test's own."""
    folder.mkdir()
    (folder / "ray_bootstrap_config.yaml").write_text("{}")
    quiet = {
        "HOME": folder,
        "RAY_USAGE_STATS_ENABLED": 0,
        # `ray start` reports once even so. The HTTP client refuses this URL without a connection.
        "RAY_USAGE_STATS_REPORT_URL": "nowhere:",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": 0,
    }
    command = [*prefix, sys.executable, Path(__file__).with_name("ray_start.py"), address, *options]
    return Family(command, folder / "log", environment | quiet, cwd=folder)
