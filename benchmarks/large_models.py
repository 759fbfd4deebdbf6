"""Many controls and large fixed effects, beside release 0.4.0 and a peer.

python -m benchmarks.large_models
"""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

from benchmarks import large_jobs, release
from benchmarks.large_jobs import JOBS, Job
from benchmarks.timing import TRIAL, duration, print_table, ratio

_THREADS = "PJRT_NPROC OMP_NUM_THREADS OPENBLAS_NUM_THREADS RAYON_NUM_THREADS NUMBA_NUM_THREADS"
_ONE_CORE = dict.fromkeys(_THREADS.split(), "1") | {"JAX_PLATFORMS": "cpu"}
_PEERS = {"rq": "`rq`", "sfn": "`rq.fit.sfn`", "feols": "`feols`"}
SCALE = 0.02 if TRIAL else 1.0


def in_python(name: str, scale: float, program: str, environment: dict[str, str]) -> list[float]:
    """Return a job's CPU seconds and peak MiB, or nothing if it is refused."""
    command = [sys.executable, "-P", large_jobs.__file__, name, str(scale), program]
    done = subprocess.run(command, env=environment | _ONE_CORE, capture_output=True, text=True)
    if done.returncode and "InputError" not in done.stderr:
        raise RuntimeError(done.stderr)
    return [float(word) for word in done.stdout.split()[-2:]]


def peer_seconds(name: str, job: Job, scale: float) -> float | None:
    """Time the job's peer, if it has one that runs here. R is spared ten times the size."""
    if job.peer == "feols":
        return in_python(name, scale, "feols", release.ours())[0] if find_spec("pyfixest") else None
    if not job.peer or scale > SCALE or not shutil.which("Rscript"):
        return None
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        job.data(scale).to_csv(file.name, index=False)
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), file.name, job.peer]
        return float(subprocess.check_output(command, env=os.environ | _ONE_CORE))


def rows(names: list[str], earlier: dict[str, str] | None, scale: float) -> Iterator[list[str]]:
    for name in names:
        job = JOBS[name]
        seconds, mebibytes = in_python(name, scale, "ours", release.ours())
        cells = [job.title, duration(seconds), f"{mebibytes:,.0f} MiB"]
        if scale == SCALE:
            then = in_python(name, scale, "ours", earlier) if earlier else None
            if then:
                cells += [f"{duration(then[0])}, {then[1]:,.0f} MiB", ratio(then[0], seconds)]
            else:
                cells += ["-" if then is None else "Refused", "-"]
        peer = peer_seconds(name, job, scale)
        yield [
            *cells,
            f"{_PEERS[job.peer]}, {duration(peer)}" if peer else "-",
            ratio(peer, seconds),
        ]


def main() -> None:
    names = [
        name for name, job in JOBS.items() if (large_jobs.DATA / job.file).exists() or not job.file
    ]
    earlier = None if TRIAL else release.installed(release.PREVIOUS)
    ours, peer = ["Job", "Time", "Peak memory"], ["Peer", "Peer ÷ ours"]
    print_table(
        "At the stated size", [*ours, "0.4.0", "0.4.0 ÷ ours", *peer], rows(names, earlier, SCALE)
    )
    larger = [name for name in names if not name.startswith("cluster")]
    print_table("With ten times the rows", [*ours, *peer], rows(larger, None, 10 * SCALE))


if __name__ == "__main__":
    main()
