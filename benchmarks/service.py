"""The service on loopback: latency, load, scaling, and what each of its processes costs.

    python -m benchmarks.service [--jobs 400] [--clients 50] [--seconds 3] [--costs]

Set QUANTINFER_DATABASE_URL to an empty PostgreSQL database to measure that in place of SQLite.
"""

import argparse
import http.client
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from quantinfer.engine.devices import configure_process

# Before NumPy is imported: the bare engine gets one core, as a worker does.
configure_process(gpu=False, single_thread=True)

import numpy as np  # noqa: E402
import psutil  # noqa: E402

from benchmarks.timing import duration, once, print_table, scaled  # noqa: E402
from quantinfer.api_schemas.limits import Limits  # noqa: E402
from quantinfer.api_schemas.specs import parse_spec  # noqa: E402
from quantinfer.engine.jobs import job  # noqa: E402

PATIENCE_SECONDS = 300
POLL_SECONDS = 0.2
# Each long job counts with the least of this many timings.
TURNS = 2
BOOTSTRAP = {"method": "wild_bootstrap", "formula": "y ~ a + b + c", "cluster": "group", "seed": 0}
SMALL = BOOTSTRAP | {"quantiles": [0.5], "draws": 199}
LONG = BOOTSTRAP | {"quantiles": [0.25, 0.5, 0.75]}
SMALL_ROWS, LONG_ROWS = 500, 10_000
# Each process by a word of its command line. The rest are Ray's own.
PROCESSES = {"serve": "API", "spawn_main": "checks", "-P": "dispatcher", "ray::Actor": "workers"}
COLUMNS = [*PROCESSES.values(), "Ray"]


def columns(n_rows: int) -> dict[str, list[float]]:
    random = np.random.default_rng(0)
    group, x = random.integers(50, size=n_rows), random.normal(size=(3, n_rows))
    y = x.sum(axis=0) + random.normal(size=50)[group] + random.normal(size=n_rows)
    return dict(zip(["y", "group", *"abc"], [a.tolist() for a in (y, group, *x)], strict=True))


class Client:
    """The standard library's client, which takes far less of the cores under test than httpx."""

    def __init__(self, port: int) -> None:
        self._connection = http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE_SECONDS)

    def ask(self, path: str, body: Any = None) -> Any:
        content = None if body is None else json.dumps(body).encode()
        self._connection.request("GET" if body is None else "POST", path, content)
        return json.loads(self._connection.getresponse().read())

    def run(self, spec: dict[str, Any]) -> Any:
        path = f"/v1/jobs/{self.ask('/v1/jobs', spec)['id']}"
        state = self.ask(f"{path}?wait={PATIENCE_SECONDS - 10}")
        assert state["status"] == "succeeded", state
        return self.ask(f"{path}/result")


class Service:
    def __init__(self, process: psutil.Popen, log: Path, workers: int) -> None:
        self._process, self._workers = process, workers
        first = await_value(lambda: log.read_text().partition("\n")[1] and log.read_text())
        self.port = int(json.loads(first.partition("\n")[0])["url"].rpartition(":")[2])
        self.client = Client(self.port)
        await_value(lambda: self.client.ask("/readyz").get("workers") == workers)

    def dataset(self, n_rows: int) -> dict[str, str]:
        return {"dataset": self.client.ask("/v1/datasets", columns(n_rows))["id"]}

    def warm(self, spec: dict[str, Any]) -> None:
        """Run enough copies at once that every worker has compiled what the job needs."""
        with ThreadPoolExecutor(2 * self._workers) as threads:
            list(threads.map(lambda _: Client(self.port).run(spec), range(2 * self._workers)))

    def cpu_seconds(self) -> Counter[str]:
        seconds: Counter[str] = Counter()
        for process in (self._process, *self._process.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                line = " ".join(process.cmdline())
                name = next((PROCESSES[word] for word in PROCESSES if in_words(word, line)), "Ray")
                seconds[name] += sum(process.cpu_times()[:2])
        return seconds


def in_words(word: str, line: str) -> bool:
    return any(one == word or one.startswith((f"{word}.", f"{word}(")) for one in line.split())


def await_value(condition: Callable[[], Any]) -> Any:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (value := condition()):
        assert time.monotonic() < deadline, "the service did not start"
        time.sleep(0.1)
    return value


@contextmanager
def serving(workers: int, chunk_seconds: float = 1) -> Iterator[Service]:
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w") as log:
        program = Path(sys.executable).with_name("quantinfer")
        options = f"--host 127.0.0.1 --port 0 --workers {workers} --data-dir data".split()
        environment = os.environ | {"QUANTINFER_CHUNK_SECONDS": str(chunk_seconds)}
        process = psutil.Popen(
            [program, "serve", *options],
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stderr=log,
        )
        try:
            yield Service(process, Path(log.name), workers)
        finally:
            process.terminate()
            process.wait()


def wall(run: Callable[[], object]) -> float:
    return once(run, time.perf_counter)


def spread(seconds: list[float]) -> list[str]:
    return [duration(value) for value in np.quantile(seconds, [0.5, 0.99, 1])]


def cost_row(name: str, seconds: Counter[str], count: int) -> list[str]:
    return [name, *(duration(seconds[column] / count) for column in COLUMNS)]


def latency(service: Service) -> None:
    def row(name: str, data: dict[str, Any]) -> list[str]:
        service.warm(SMALL | data)
        times = [wall(lambda: service.client.run(SMALL | data)) for _ in range(30)]
        return [name, duration(float(np.median(times))), duration(max(times))]

    print_table(
        f"Submission to result on a warm server ({SMALL_ROWS} rows, {SMALL['draws']} draws)",
        ["Data", "Median of 30", "Slowest"],
        [
            row("uploaded", service.dataset(SMALL_ROWS)),
            row("inline", {"data": columns(SMALL_ROWS)}),
        ],
    )


def load(service: Service, n_jobs: int, n_clients: int) -> list[str]:
    """Each client submits a job, polls it, fetches its result, and starts again."""
    spec, deadline = SMALL | service.dataset(SMALL_ROWS), time.monotonic() + PATIENCE_SECONDS
    polls: list[float] = []
    answered: list[int] = []

    def use(seeds: range) -> None:
        client = Client(service.port)
        for seed in seeds:
            state = client.ask("/v1/jobs", spec | {"seed": seed})
            path = f"/v1/jobs/{state['id']}"
            while state["status"] in ("queued", "running") and time.monotonic() < deadline:
                time.sleep(POLL_SECONDS)
                started = time.perf_counter()
                state = client.ask(path)
                polls.append(time.perf_counter() - started)
            if state["status"] == "succeeded":
                answered.append(client.ask(f"{path}/result")["provenance"]["seed"])

    before = service.cpu_seconds()
    with ThreadPoolExecutor(n_clients) as threads:
        shares = [range(first, n_jobs, n_clients) for first in range(n_clients)]
        seconds = wall(lambda: list(threads.map(use, shares)))
    lost = len(set(range(n_jobs)) - set(answered))
    print_table(
        f"Load: {n_jobs:,} small jobs from {n_clients} clients, on two workers",
        ["Lost", "Jobs a second", "Polls", "Poll, median", "Poll, p99", "Poll, slowest"],
        [[lost, f"{n_jobs / seconds:.1f}", f"{len(polls):,}", *spread(polls)]],
    )
    assert not lost, f"{lost} jobs were lost"
    name = f"small job, with {len(polls) / n_jobs:.1f} polls"
    return cost_row(name, service.cpu_seconds() - before, n_jobs)


def poll_cost(service: Service, count: int = scaled(1000)) -> list[str]:
    path = f"/v1/jobs/{service.client.ask('/v1/jobs?limit=1')['jobs'][0]['id']}"
    before = service.cpu_seconds()
    for _ in range(count):
        service.client.ask(path)
    return cost_row("poll", service.cpu_seconds() - before, count)


def bare_engine(seconds: float) -> tuple[int, float]:
    """The number of draws that makes LONG last about `seconds`, and how long it then lasts."""
    fields = LONG | {"data": columns(LONG_ROWS)}
    step = job.prepare(parse_spec(fields), None, Limits()).work.step
    probe = parse_spec(fields | {"draws": step})
    job.run(probe)
    draws = round(step * seconds / once(lambda: job.run(probe)))
    whole = parse_spec(fields | {"draws": draws})
    return draws, min(wall(lambda: job.run(whole)) for _ in range(TURNS))


def bare_part(draws: int) -> float:
    fields = LONG | {"data": columns(LONG_ROWS)}
    job.run(parse_spec(fields | {"draws": draws // 4}))
    return min(wall(lambda: job.run(parse_spec(fields | {"draws": draws}))) for _ in range(TURNS))


def bare_halves(draws: int) -> float:
    """Two bare engines with half of the draws each: the most that two workers could gain here."""
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        return max(pool.map(bare_part, [draws // 2] * 2))


def long_job(service: Service, draws: int) -> tuple[float, float]:
    """The job's time, and the time within its chunks, over all workers."""

    def timed() -> tuple[float, float]:
        started = time.perf_counter()
        result = service.client.run(spec | {"draws": draws})
        return time.perf_counter() - started, result["provenance"]["timings"]["chunks"]

    spec = LONG | service.dataset(LONG_ROWS)
    service.client.run(spec | {"draws": draws // 4})
    return min(timed() for _ in range(TURNS))


def chunk_cost(n_chunks: int) -> list[str]:
    """A time so short that each chunk is one draw, which leaves the cost of handling it."""
    with serving(workers=2, chunk_seconds=1e-9) as service:
        spec = SMALL | service.dataset(SMALL_ROWS)
        service.client.run(spec | {"draws": 20})
        before = service.cpu_seconds()
        service.client.run(spec | {"draws": n_chunks})
        return cost_row("checkpointed chunk", service.cpu_seconds() - before, n_chunks)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=scaled(400))
    parser.add_argument("--clients", type=int, default=50)
    parser.add_argument(
        "--seconds", type=float, default=scaled(3), help="the length of the long job"
    )
    parser.add_argument("--costs", action="store_true", help="add each process's CPU time")
    options = parser.parse_args()

    draws, bare = bare_engine(options.seconds)
    halves = bare_halves(draws)
    with serving(workers=1) as service:
        one, _ = long_job(service, draws)
    with serving(workers=2) as service:
        two, computing = long_job(service, draws)
        print_table(
            f"A long job ({LONG_ROWS:,} rows, 3 quantiles, {draws:,} draws)",
            ["Run by", "Time", "Ratio"],
            [
                ["the bare engine, one core", duration(bare), "-"],
                ["two bare engines", duration(halves), f"{bare / halves:.2f} times as fast as one"],
                ["one worker", duration(one), f"{one / bare:.2f} of the bare engine's time"],
                ["two workers", duration(two), f"{one / two:.2f} times as fast as one"],
                # This share does not depend on how fast the machine was at the time.
                ["each, within chunks", duration(computing / 2), f"{computing / 2 / two:.1%}"],
            ],
        )
        latency(service)
        costs = [load(service, options.jobs, options.clients), poll_cost(service)]
    if options.costs:
        costs.append(chunk_cost(options.jobs))
        print_table("CPU time of each process", ["For one", *COLUMNS], costs)


if __name__ == "__main__":
    main()
