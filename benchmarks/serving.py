"""`quantinfer serve` on loopback, of this code or of a release, and what its processes use."""

import http.client
import json
import re
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

PATIENCE_SECONDS = 300
# Each process by a word of its command line. The rest are Ray's own.
_ROLES = {
    "serve": "API",
    "spawn_main": "API",
    "quantinfer.service.dispatcher": "dispatcher",
    "ray::Actor": "workers",
    "ray::Spare": "workers",
}
_LOOK_SECONDS = 0.02

Spec = dict[str, Any]


class Client:
    """The standard library's client, which takes far less of the cores under test than httpx."""

    def __init__(self, port: int) -> None:
        self._connection = http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE_SECONDS)

    def ask(self, path: str, body: Any = None) -> Any:
        content = None if body is None else json.dumps(body).encode()
        self._connection.request("GET" if body is None else "POST", path, content)
        return json.loads(self._connection.getresponse().read())

    def size_of(self, path: str, method: str = "GET") -> int:
        """Read a reply to its end, and return its bytes."""
        self._connection.request(method, path)
        reply = self._connection.getresponse()
        assert reply.status < 300, reply.read()
        return sum(map(len, iter(lambda: reply.read(2**20), b"")))

    def upload(self, path: Path) -> Spec:
        """Store a file, and return the field that names it in a spec."""
        with path.open("rb") as file:
            self._connection.blocksize = 2**20
            headers = {"Content-Length": str(path.stat().st_size)}
            self._connection.request("POST", "/v1/datasets", file, headers)
        return {"dataset": json.loads(self._connection.getresponse().read())["id"]}

    def submit(self, specs: list[Spec]) -> list[str]:
        """Submit a batch, and return its ids."""
        return [job["id"] for job in self.ask("/v1/jobs/batch", {"jobs": specs})["jobs"]]

    def result(self, job_id: str) -> Any:
        """Return a job's result, with a wait for it only if it is not yet there."""
        path = f"/v1/jobs/{job_id}"
        while (reply := self.ask(f"{path}/result")).get("code") == "job_unfinished":
            self.ask(f"{path}?wait={PATIENCE_SECONDS - 10}")
        assert "provenance" in reply, reply
        return reply

    def run(self, spec: Spec) -> Any:
        job_id = self.ask("/v1/jobs", spec)["id"]
        self.ask(f"/v1/jobs/{job_id}?wait={PATIENCE_SECONDS - 10}")
        return self.result(job_id)


class Service:
    def __init__(self, process: psutil.Popen, log: Path, workers: int) -> None:
        self._process = process
        said = await_value(lambda: re.search(r'"url": "http://127.0.0.1:(\d+)"', log.read_text()))
        self.port = int(said[1])
        self.client = Client(self.port)
        await_value(lambda: self.client.ask("/readyz").get("workers") == workers)
        self.await_rest()

    def await_rest(self) -> None:
        """Wait until the service is doing nothing, such as starting a further process."""

        def resting() -> bool:
            before = self.cpu_seconds().total()
            time.sleep(1.1)
            return self.cpu_seconds().total() - before < 0.15

        await_value(resting)

    def cpu_seconds(self) -> Counter[str]:
        """Return the CPU time so far, by role. The API's includes its side processes."""
        seconds: Counter[str] = Counter()
        for role, process in self._members():
            with suppress(psutil.NoSuchProcess):
                seconds[role] += sum(process.cpu_times()[:2])
        return seconds

    @contextmanager
    def watching_memory(self) -> Iterator[Counter[str]]:
        """Find the most bytes that a process of each role holds of its own during the block.

        Mapped files and Ray's object store are shared, and are left out.
        """
        peaks: Counter[str] = Counter()
        ended = threading.Event()

        def watch() -> None:
            while not ended.wait(_LOOK_SECONDS):
                for role, process in self._members():
                    with suppress(psutil.NoSuchProcess):
                        size = process.memory_info()
                        peaks[role] = max(peaks[role], size.rss - size.shared)

        thread = threading.Thread(target=watch)
        thread.start()
        try:
            yield peaks
        finally:
            ended.set()
            thread.join()

    def _members(self) -> Iterator[tuple[str, psutil.Process]]:
        for process in (self._process, *self._process.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                words = " ".join(process.cmdline()).split()
                named = (role for name, role in _ROLES.items() if _is_among(name, words))
                yield next(named, "Ray"), process


def _is_among(name: str, words: list[str]) -> bool:
    return any(word == name or word.startswith((f"{name}.", f"{name}(")) for word in words)


def await_value(condition: Callable[[], Any]) -> Any:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (value := condition()):
        assert time.monotonic() < deadline, "the service did not get there"
        time.sleep(0.1)
    return value


@contextmanager
def serving(environment: Mapping[str, str], workers: int, folder: Path) -> Iterator[Service]:
    """Run the quantinfer that `environment` selects, with its store in `folder`."""
    options = f"--host 127.0.0.1 --port 0 --workers {workers} --data-dir {folder}".split()
    with tempfile.NamedTemporaryFile("w") as log:
        process = psutil.Popen(
            [Path(sys.executable).with_name("quantinfer"), "serve", *options],
            env=environment,
            stdin=subprocess.DEVNULL,
            stderr=log,
        )
        try:
            yield Service(process, Path(log.name), workers)
        finally:
            process.terminate()
            process.wait()
