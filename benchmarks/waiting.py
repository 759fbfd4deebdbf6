"""Time on the clock as a user waits for it, beside R and release 0.2.0.

python -m benchmarks.waiting
"""

import compileall
import json
import os
import pty
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks import peers, release, workloads
from benchmarks.timing import TRIAL, best_time, duration, once, print_table, ratio, scaled
from benchmarks.workloads import DATA, Workload

Environment = dict[str, str]

SCRIPT = Path(__file__).with_suffix(".R")
# Each file that R exports, with its title and model.
FITS = {
    "engel": ("`fit`, Engel's 235 rows", "foodexp ~ income"),
    "CPS1988": (
        "`fit`, CPS1988, 28,155 × 8",
        "log(wage) ~ education + experience + I(experience^2) + ethnicity + region",
    ),
}
DECILES, DRAWS = 9, 999
LOOP = """
import sys, time, pandas, quantinfer
frame, count = pandas.read_csv("small.csv"), int(sys.argv[1])
def seconds(count):
    started = time.process_time()
    for _ in range(count):
        quantinfer.run(frame, method="fit", formula="y ~ d + x", quantiles=[0.5])
    return (time.process_time() - started) / count
seconds(3)
print(min(seconds(count) for _ in range(3)))
"""


class Job(NamedTuple):
    title: str
    data: Path
    spec: dict[str, Any]
    seconds_in_r: float | None


def output(folder: Path, environment: Environment, *command: object) -> str:
    words = list(map(str, command))
    done = subprocess.run(words, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def in_r(folder: Path, *arguments: object) -> str:
    return output(folder, dict(os.environ), "Rscript", SCRIPT, *arguments)


def fits(folder: Path) -> Iterator[Job]:
    if not shutil.which("Rscript"):
        return
    in_r(folder, "export")
    for name, (title, formula) in FITS.items():
        data = folder / f"{name}.csv"
        seconds = once(lambda: in_r(folder, "fit", data, formula), time.perf_counter)  # noqa: B023
        yield Job(title, data, {"method": "fit", "formula": formula}, seconds)


def bootstraps() -> Iterator[Job]:
    def job(title: str, file: str, formula: str, cluster: str, workload: Workload) -> Job:
        spec = {"method": "wild_bootstrap", "formula": formula, "cluster": cluster, "draws": DRAWS}
        per_fit = peers.quantreg("sparse", workload, [0.5] if TRIAL else [0.2, 0.5, 0.8])
        return Job(title, DATA / file, spec, per_fit and per_fit * DECILES * DRAWS)

    if (DATA / "castle.dta").exists():
        frame = pd.read_stata(DATA / "castle.dta")
        x = np.column_stack([frame["post"], pd.get_dummies(frame["year"], drop_first=True)])
        states = pd.factorize(frame["sid"])[0]
        castle = Workload(x.astype(float), frame["l_homicide"].to_numpy(float), states, states)
        title = "Bootstrap, `castle.dta`, 550 rows, two-way effects"
        yield job(title, "castle.dta", "l_homicide ~ post | sid + year", "sid", castle)
    if (star := workloads.star()) is not None:
        formula = f"pscore ~ {' + '.join(workloads.STAR_TERMS)} | school"
        yield job("Bootstrap, STAR with school effects", "star.csv", formula, "classid", star)


def runs(job: Job, folder: Path, environment: Environment, count: int = 2) -> list[float]:
    """Time a job several times over, starting with an empty cache."""
    spec = job.spec | {"seed": 0} | ({"draws": scaled(DRAWS)} if "draws" in job.spec else {})
    (folder / "spec.json").write_text(json.dumps(spec))
    command = [sys.executable, "-m", "quantinfer", "run", job.data, "--spec", "spec.json"]
    with tempfile.TemporaryDirectory() as cache:
        cached = environment | {"QUANTINFER_CACHE_DIR": cache}
        return [
            once(lambda: output(folder, cached, *command), time.perf_counter) for _ in range(count)
        ]


def first_answer(job: Job, folder: Path, environment: Environment) -> float:
    """Time the job that `runs` last wrote, in a terminal, until its answer begins to appear."""
    command = [sys.executable, "-m", "quantinfer", "run", str(job.data), "--spec", "spec.json"]
    screen, terminal = pty.openpty()
    started = time.perf_counter()
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=terminal, stderr=terminal):
        os.close(terminal)
        shown = b""
        while b"Estimate" not in shown:
            shown += os.read(screen, 2**16)
        seconds = time.perf_counter() - started
        # Reading fails once the command has closed its terminal.
        with suppress(OSError):
            while os.read(screen, 2**16):
                pass
    os.close(screen)
    return seconds


def job_rows(folder: Path, ours: Environment, earlier: Environment | None) -> Iterator[list[str]]:
    for position, job in enumerate([*fits(folder), *bootstraps()]):
        # Neither R nor the release checks a test's level, which ours does unasked if it is quick.
        first, again = runs(job, folder, ours | {"QUANTINFER_MAX_AUTO_CHECK_SECONDS": "0"})
        (checked,) = runs(job, folder, ours, 1)
        answered = first_answer(job, folder, ours)
        # A trial has no time for the release to compile more than once.
        before: Sequence[float | None] = [None, None]
        if earlier and not (TRIAL and position):
            before = runs(job, folder, earlier)
        times = map(duration, (first, again, answered, checked, *before, job.seconds_in_r))
        ratios = ratio(before[0], first), ratio(job.seconds_in_r, first)
        yield [job.title, *times, *ratios, ratio(job.seconds_in_r, answered)]


def loop_row(folder: Path, ours: Environment, earlier: Environment | None) -> list[str]:
    y, x = np.random.default_rng(0).normal(size=(2, 90))
    pd.DataFrame({"y": x + y, "d": np.arange(90) % 2, "x": x}).to_csv(
        folder / "small.csv", index=False
    )

    def seconds(environment: Environment) -> float:
        cached = environment | {"QUANTINFER_CACHE_DIR": str(folder / "cache")}
        return float(output(folder, cached, sys.executable, "-c", LOOP, scaled(100)))

    now, before = seconds(ours), seconds(earlier) if earlier and not TRIAL else None
    theirs = float(in_r(folder, "loop", scaled(500))) if shutil.which("Rscript") else None
    times = map(duration, (now, before, theirs))
    return ["`fit`, 90 × 3, at the median", *times, ratio(before, now), ratio(theirs, now)]


def floor_rows(folder: Path, ours: Environment) -> Iterator[list[str]]:
    for title, words in {
        "`quantinfer --help`": ("-m", "quantinfer", "--help"),
        "Only importing JAX": ("-c", "import jax"),
    }.items():
        seconds = best_time(lambda: output(folder, ours, sys.executable, *words), time.perf_counter)  # noqa: B023
        yield [title, duration(seconds)]


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ours = release.ours()
        earlier = release.unpack(folder, in_trial=True)
        # As an install does, so that neither is timed compiling its own source.
        for tree in (folder, *(release.ROOT / "quantinfer").iterdir(), release.ROOT / "quantinfer"):
            compileall.compile_dir(tree, quiet=2)
        ratios = ["0.2.0 ÷ ours", "R ÷ ours"]
        times = [
            "quantinfer, `--no-check`",
            "again",
            "answer by default",
            "with its check",
            "0.2.0",
            "again",
            "R",
        ]
        header = ["Job", *times, *ratios, "R ÷ the answer by default"]
        print_table("A job from a new process", header, job_rows(folder, ours, earlier))
        print_table("Start-up alone", ["Command", "Time"], floor_rows(folder, ours))
        header = ["Job", "quantinfer", "0.2.0", "R", *ratios]
        print_table("One call in a loop", header, [loop_row(folder, ours, earlier)])


if __name__ == "__main__":
    main()
