"""The service on loopback, beside release 0.4.0 and beside the bare engine.

python -m benchmarks.service [--ours] [long batch large beside thousand load]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import capacity, release, workloads
from benchmarks.capacity import BOOTSTRAP, QUICK_STUDY, SMALL
from benchmarks.serving import PATIENCE_SECONDS, Client, Service, Spec, await_value, serving
from benchmarks.timing import duration, once, print_table, scaled

PARTS = ("long", "batch", "large", "beside", "thousand", "load")
POLL_SECONDS = 0.2
# A small job that waits this long is given up on.
GIVE_UP_SECONDS = 8
# A figure: what it is of, and its value.
Rows = Iterator[tuple[str, str]]


class Files:
    """The datasets, which both releases are given."""

    def __init__(self, folder: Path, parts: list[str]) -> None:
        self.small = capacity.small_data(folder)
        self.metrics, self.large, self.wide = (folder / f"{n}.parquet" for n in range(3))
        workloads.metrics_frame(50_000, n_metrics=51, n_segments=10).to_parquet(self.metrics)
        workloads.controls_frame(2000, 300).to_parquet(self.wide)
        if "large" in parts:
            rows = scaled(2_560_000)
            workloads.metrics_frame(rows, 49, rows // 6400).to_parquet(self.large)


def wall(run: Callable[[], object]) -> float:
    return once(run, time.perf_counter)


def bare(
    environment: Mapping[str, str], data: Path | None, first: Spec, specs: list[Spec]
) -> list[float]:
    """Return the seconds on the clock, and of CPU time, that the engine takes on one core."""
    command = [sys.executable, "-P", str(Path(__file__).with_name("bare_engine.py"))]
    asked = json.dumps({"data": data and str(data), "first": first, "specs": specs})
    return json.loads(subprocess.check_output(command, input=asked, env=environment, text=True))


def long_jobs(service: Service, environment: Mapping[str, str], files: Files) -> Rows:
    dataset = service.client.upload(files.small)
    for name, spec, field, size, data in (
        ("bootstrap of {:,} draws at nine quantiles", BOOTSTRAP, "draws", 400_000, files.small),
        ("study of {:,} replications", QUICK_STUDY, "replications", 5000, None),
    ):
        whole, half, first = (spec | {field: scaled(size) // k} for k in (1, 2, 8))
        alone = bare(environment, data, first, [whole])[0]
        with ThreadPoolExecutor(2) as threads:
            halves = [threads.submit(bare, environment, data, first, [half]) for _ in range(2)]
        together = max(one.result()[0] for one in halves)
        sent = dataset if data else {}
        service.client.run(first | sent)
        seconds = min(wall(partial(service.client.run, whole | sent)) for _ in range(3))
        yield f"A {name.format(scaled(size))}: one bare core", duration(alone)
        yield "Two bare cores with half each, as fast as one times", f"{alone / together:.2f}"
        yield "Two workers", duration(seconds)
        yield "**Two workers, as fast as one bare core times**", f"**{alone / seconds:.2f}**"


def slice_job(metric: int, segment: int) -> Spec:
    fields = {"formula": f"m{metric} ~ d", "where": f"segment == {segment}", "quantiles": [0.5]}
    return BOOTSTRAP | fields | {"draws": 1999}


def batch(service: Service, environment: Mapping[str, str], files: Files) -> Rows:
    client, dataset = service.client, service.client.upload(files.metrics)
    specs = [slice_job(metric, segment) for metric in range(scaled(50)) for segment in range(10)]
    engine = bare(environment, files.metrics, specs[0], specs)[1]
    for job_id in client.submit([slice_job(50, k % 10) | dataset for k in range(60)]):
        client.result(job_id)
    service.await_rest()
    before, started = service.cpu_seconds(), time.perf_counter()
    ids = client.submit([spec | dataset for spec in specs])
    posted = time.perf_counter() - started
    client.result(ids[-2])
    for job_id in ids:
        client.result(job_id)
    seconds, used = time.perf_counter() - started, service.cpu_seconds() - before
    count = len(specs)
    yield f"{count} jobs on slices of 50,000 × 54: one bare core", duration(engine)
    yield "Through the service, to the last result fetched", duration(seconds)
    yield "**Their POST**", f"**{duration(posted)}**"
    yield (
        "**All the service's CPU, as the bare engine's times**",
        f"**{used.total() / engine:.2f}**",
    )
    yield "**The dispatcher's CPU for one**", f"**{duration(used['dispatcher'] / count)}**"
    others = " + ".join(duration(used[role] / count) for role in ("API", "workers", "Ray"))
    yield "The CPU of the API + the workers + Ray for one", others


def large(service: Service, dataset: Spec, files: Files) -> Rows:
    def run(segment: int) -> float:
        return wall(lambda: service.client.run(slice_job(0, segment) | dataset))

    with service.watching_memory() as peaks:
        first = run(0)
        run(1)
    size = files.large.stat().st_size / 1e9
    yield f"A job on 6,400 rows of a dataset of {size:.1f} GB: the first", duration(first)
    yield (
        "**A later one, on other rows**",
        f"**{duration(float(np.median([*map(run, (2, 3, 4))])))}**",
    )
    sizes = " + ".join(f"{peaks[role] / 2**20:,.0f}" for role in ("API", "dispatcher", "workers"))
    yield "Peak MiB of the API + the dispatcher + a worker", sizes


def beside(service: Service, files: Files) -> Rows:
    """Time a small job on one worker, which its owner has just given other work."""
    client = service.client
    dataset = client.upload(files.small)
    small, endless = SMALL | dataset, BOOTSTRAP | dataset | {"draws": 2 * 10**6}
    controls = {"formula": "y ~ .", "seed": 0} | client.upload(files.wide)
    client.run(small)
    yield "A small job on one worker, alone", duration(wall(lambda: client.run(small)))
    others = {
        "beside a long bootstrap": [endless],
        "behind 200 jobs of 0.1 s": [BOOTSTRAP | dataset | {"draws": 9999}] * 200,
        "beside a fit with 300 controls": [controls | {"method": "fit"}],
    }

    def has_started(job_id: str) -> bool:
        return bool(client.ask(f"/v1/jobs/{job_id}")["status"] != "queued")

    for name, specs in others.items():
        ids, times = client.submit(specs), [0.0]
        await_value(partial(has_started, ids[0]))
        while len(times) <= 5 and max(times) < GIVE_UP_SECONDS:
            time.sleep(0.3)
            started = time.perf_counter()
            client.ask(f"/v1/jobs/{client.ask('/v1/jobs', small)['id']}?wait={GIVE_UP_SECONDS}")
            times.append(time.perf_counter() - started)
        slowest = (
            f"over {GIVE_UP_SECONDS} s" if max(times) >= GIVE_UP_SECONDS else duration(max(times))
        )
        yield f"**The slowest of five, {name}**", f"**{slowest}**"
        for job_id in reversed(ids):
            client.ask(f"/v1/jobs/{job_id}/cancel", {})
        if name != list(others)[-1]:
            service.await_rest()


def load(service: Service, files: Files, n_jobs: int = scaled(400), n_clients: int = 50) -> Rows:
    """Each client submits a job, polls it, fetches its result, and starts again."""
    spec, polls, answered = SMALL | service.client.upload(files.small), [], []
    deadline = time.monotonic() + PATIENCE_SECONDS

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
            answered.append(client.ask(f"{path}/result")["provenance"]["seed"])

    times = [wall(lambda: service.client.run(spec)) for _ in range(30)]
    yield "A small job on two workers, median of 30", duration(float(np.median(times)))
    with ThreadPoolExecutor(n_clients) as threads:
        shares = [range(first, n_jobs, n_clients) for first in range(n_clients)]
        seconds = wall(lambda: list(threads.map(use, shares)))
    assert sorted(answered) == list(range(n_jobs)), "jobs were lost"
    yield f"Small jobs a second, sent one by one by {n_clients} clients", f"{n_jobs / seconds:.0f}"
    yield (
        "Their polls, median and p99",
        " and ".join(map(duration, np.quantile(polls, [0.5, 0.99]))),
    )


def thousand(environment: Mapping[str, str], call_seconds: float, seconds: float) -> Rows:
    with capacity.database() as server:
        share = "-"
        if server:
            figures = capacity.Rig(server, environment, call_seconds).slow_study(1000, seconds)
            share = (
                f"**{figures.computing / 1000 / figures.seconds:.1%}** of {figures.seconds:.0f} s"
            )
    yield "**A study on 1,000 stand-in workers: their time in chunks**", share


def measure(
    environment: Mapping[str, str],
    folder: Path,
    files: Files,
    parts: list[str],
    call_seconds: float,
    study_seconds: float,
) -> Rows:
    with serving(environment, 2, folder) as service:
        if "long" in parts:
            yield from long_jobs(service, environment, files)
        if "batch" in parts:
            yield from batch(service, environment, files)
        if "load" in parts:
            yield from load(service, files)
        dataset = service.client.upload(files.large) if "large" in parts else {}
    if "thousand" in parts:
        yield from thousand(environment, call_seconds, study_seconds)
    if {"large", "beside"} & set(parts):
        # Started anew, so that no process holds what reading the upload left.
        with serving({**environment, "QUANTINFER_SHUTDOWN_SECONDS": "0"}, 1, folder) as service:
            if "large" in parts:
                yield from large(service, dataset, files)
            if "beside" in parts:
                yield from beside(service, files)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--ours", action="store_true", help="leave release 0.4.0 out")
    options = parser.parse_args()
    parts, ours = options.parts or list(PARTS), release.ours()
    earlier = None if options.ours else release.installed(release.PREVIOUS)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = Files(folder, parts)
        each_call = capacity.call_seconds() if "thousand" in parts else 0.0
        rows = list(measure(ours, folder / "ours", files, parts, each_call, scaled(60)))
        theirs = ["-"] * len(rows)
        if earlier:
            # Its dispatcher needs many times as long for the same study.
            found = measure(earlier, folder / "earlier", files, parts, each_call, scaled(3))
            theirs = [value for _, value in found]
    table = [[*row, other] for row, other in zip(rows, theirs, strict=True)]
    print_table("The service, beside release 0.4.0", ["Work", "Ours", "0.4.0"], table)


if __name__ == "__main__":
    main()
