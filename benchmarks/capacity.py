"""One dispatcher with 10, 100 and 1,000 stand-in workers, on PostgreSQL and a folder of blobs.

    python -m benchmarks.capacity [--seconds 30] [--jobs 100000]

It prints the tables of "Capacity" in docs/reference/operations.md, and takes about ten minutes.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks import postgresql, release, workloads
from benchmarks.serving import Service, Spec, serving
from benchmarks.timing import duration, print_table, scaled

BOOTSTRAP = {"method": "wild_bootstrap", "formula": "y ~ a + b + c", "cluster": "group", "seed": 0}
SMALL = BOOTSTRAP | {"quantiles": [0.25, 0.5, 0.75], "draws": 199}
_STUDY = {"method": "simulation", "process": {"name": "clustered", "clusters": 40}, "seed": 0}
_TESTED = {"method": "wild_bootstrap", "formula": "y ~ d", "cluster": "cluster"}
# Ten million of these replications keep a thousand workers busy for about an hour.
SLOW_STUDY = _STUDY | {"methods": [_TESTED | {"draws": 59_999}]}
QUICK_STUDY = _STUDY | {"methods": [_TESTED | {"draws": 99, "quantiles": [0.5]}]}
_SLOW_SAMPLE = {"replications": 6}
WORKERS = (10, 100, 1000)


class Figures(NamedTuple):
    """As `benchmarks.stand_ins` prints them."""

    seconds: float
    computing: float
    calls: int
    cpu_seconds: float
    mebibytes: list[float]
    replications: int


class Rig:
    """Runs work on stand-ins. `environment` selects the quantinfer."""

    def __init__(
        self, server: postgresql.PostgreSQL, environment: Mapping[str, str], call_seconds: float
    ) -> None:
        self._server = server
        self._environment = environment
        self._call_seconds = call_seconds

    def study(self, workers: int, spec: Spec, replications: int) -> Figures:
        sample = _SLOW_SAMPLE if spec is SLOW_STUDY else {"replications": 1000}
        return self._run(workers, spec | {"replications": replications}, sample)

    def slow_study(self, workers: int, seconds: float) -> Figures:
        """Run a study that gives each worker `seconds` of work."""
        return self._run(workers, SLOW_STUDY, _SLOW_SAMPLE, study_seconds=seconds)

    def small_jobs(self, workers: int, data: Path, count: int) -> Figures:
        return self._run(workers, SMALL, {}, data=str(data), n_jobs=count)

    def _run(self, workers: int, spec: Spec, sample: Spec, **others: Any) -> Figures:
        orders = {"workers": workers, "spec": spec, "sample": sample, "data": None, "n_jobs": 1}
        orders |= {"database_url": self._server.new_database(), "call_seconds": self._call_seconds}
        script = str(Path(__file__).with_name("stand_ins.py"))
        with tempfile.TemporaryFile("w+") as log:
            done = subprocess.run(
                [sys.executable, "-P", script],
                input=json.dumps(orders | others),
                env=self._environment,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
            )
            log.seek(0)
            assert done.returncode == 0, log.read()[-3000:]
        return Figures(*json.loads(done.stdout))


def small_data(folder: Path) -> Path:
    workloads.grouped_frame(500).to_parquet(path := folder / "small.parquet")
    return path


def call_seconds() -> float:
    """Return the CPU time that a call through Ray costs a dispatcher, which stand-ins burn."""
    command = [sys.executable, "-m", "benchmarks.ray_call"]
    return float(subprocess.check_output(command, env=release.ours(), cwd=release.ROOT))


@contextmanager
def database() -> Iterator[postgresql.PostgreSQL | None]:
    """Yield a server whose commits reach the disk, or None if PostgreSQL is not installed."""
    if (programs := postgresql.programs()) is None:
        yield None
        return
    with postgresql.running(programs, durable=True) as server:
        yield server


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=scaled(30), help="the length of a study")
    parser.add_argument("--jobs", type=int, default=scaled(100_000))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name, database() as server:
        if server is None:
            sys.exit("This needs PostgreSQL's server programs.")
        folder, ours = Path(name), release.ours()
        each_call, data = call_seconds(), small_data(folder)
        print(f"A call through Ray is charged {duration(each_call)}.")
        rig = Rig(server, ours, each_call)
        on_postgresql = ours | {"QUANTINFER_DATABASE_URL": server.new_database()}
        with serving(on_postgresql, 2, folder / "real") as service:
            _compare(service, rig, data, scaled(100))
        studies = [(workers, rig.slow_study(workers, options.seconds)) for workers in WORKERS]
        studies.append((1000, rig.study(1000, QUICK_STUDY, scaled(10**7))))
        print_table(
            "A study",
            ["Workers", "Replications", "Time", "In chunks", "Dispatcher's core", "Its MiB"],
            (_row(workers, _size_of(figures), figures) for workers, figures in studies),
        )
        print_table(
            f"{options.jobs:,} small jobs",
            ["Workers", "Jobs a second", "Time", "In jobs", "Dispatcher's core", "Its MiB"],
            (_jobs_row(w, options.jobs, rig.small_jobs(w, data, options.jobs)) for w in WORKERS),
        )


def _row(workers: int, kind: str, figures: Figures) -> list[str]:
    return [
        f"{workers:,}",
        kind,
        duration(figures.seconds),
        f"{figures.computing / workers / figures.seconds:.1%}",
        f"{figures.cpu_seconds / figures.seconds:.0%}",
        " to ".join(f"{size:.0f}" for size in figures.mebibytes),
    ]


def _size_of(study: Figures) -> str:
    return f"{study.replications:,} of {duration(study.computing / study.replications)}"


def _jobs_row(workers: int, count: int, figures: Figures) -> list[str]:
    return _row(workers, f"{count / figures.seconds:,.0f}", figures)


def _compare(service: Service, rig: Rig, data: Path, replications: int) -> None:
    """Print the same work on two real workers, and on two stand-ins."""
    client, count = service.client, scaled(2000)
    spec = SMALL | client.upload(data)
    client.result(client.submit([spec] * 100)[-1])

    def batch() -> None:
        ids = [
            job
            for first in range(0, count, 1000)
            for job in client.submit([spec] * min(count, 1000))
        ]
        client.result(ids[-2])

    def real(run: Any) -> list[str]:
        before, started = service.cpu_seconds()["dispatcher"], time.perf_counter()
        run()
        seconds = time.perf_counter() - started
        return [duration(seconds), duration(service.cpu_seconds()["dispatcher"] - before)]

    def stood_in(figures: Figures) -> list[str]:
        return [duration(figures.seconds), duration(figures.cpu_seconds)]

    client.run(SLOW_STUDY | _SLOW_SAMPLE)
    study = real(lambda: client.run(SLOW_STUDY | {"replications": replications}))
    print_table(
        "Two real workers, and two stand-ins",
        ["Work", "Real: time", "Dispatcher's CPU", "Stand-ins: time", "Dispatcher's CPU"],
        [
            [
                f"A study of {replications}",
                *study,
                *stood_in(rig.study(2, SLOW_STUDY, replications)),
            ],
            [f"{count:,} small jobs", *real(batch), *stood_in(rig.small_jobs(2, data, count))],
        ],
    )


if __name__ == "__main__":
    main()
