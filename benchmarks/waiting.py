"""Time on the clock, as a user waits for it: start-up and compilation included, on all cores.

python -m benchmarks.waiting
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

# Importing the service's benchmark limits this process to one core. The commands get no limit.
ENVIRONMENT = dict(os.environ)

from benchmarks import peers, workloads  # noqa: E402
from benchmarks.service import serving  # noqa: E402
from benchmarks.timing import best_time, duration, once, print_table  # noqa: E402
from quantinfer.engine.devices import usable_cores  # noqa: E402

STAR = {
    "method": "wild_bootstrap",
    "formula": f"pscore ~ {' + '.join(workloads.STAR_TERMS)} | school",
    "cluster": "classid",
    "draws": 999,
    "seed": 0,
}
DECILES = [k / 10 for k in range(1, 10)]
EXAMPLE = Path(__file__).resolve().parents[1] / "examples" / "star.csv"


def command(*arguments: object) -> None:
    line = [Path(sys.executable).with_name("quantinfer"), *map(str, arguments)]
    subprocess.run(line, check=True, capture_output=True)  # type: ignore[arg-type]


def star_rows(folder: Path) -> Iterator[list[str]]:
    star = workloads.star()
    if star is None:
        return
    per_fit = peers.quantreg("sparse", star, DECILES[::2])
    theirs = None if per_fit is None else per_fit * len(DECILES) * 999
    yield [
        "STAR, 9 quantiles, 999 draws: quantreg, sparse, from its time a fit",
        duration(theirs),
        "",
    ]
    spec, data = folder / "star.json", workloads.DATA / "star.csv"
    spec.write_text(json.dumps(STAR))

    def served() -> None:
        with serving(usable_cores()) as service:
            command(
                "submit",
                data,
                "--spec",
                spec,
                "--wait",
                "--url",
                f"http://127.0.0.1:{service.port}",
            )

    for name, run in (("run", lambda: command("run", data, "--spec", spec)), ("serve", served)):
        os.environ["QUANTINFER_CACHE_DIR"] = str(folder / name)
        for state in ("nothing compiled", "again"):
            seconds = once(run, time.perf_counter)
            ratio = "-" if theirs is None else f"{theirs / seconds:.1f}×"
            yield [f"`quantinfer {name}`, {state}", duration(seconds), ratio]


def rows() -> Iterator[list[str]]:
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict(os.environ, ENVIRONMENT, clear=True),
    ):
        yield from star_rows(Path(folder))
        seconds = best_time(lambda: command("--help"), time.perf_counter)
        yield ["`quantinfer --help`", duration(seconds), ""]
        small = (
            "--method",
            "wild_bootstrap",
            "--formula",
            "score ~ small + girl",
            "--cluster",
            "school",
        )
        limited = ("--where", "school <= 8", "--draws", 199)
        seconds = best_time(lambda: command("run", EXAMPLE, *small, *limited), time.perf_counter)
        yield ["a small `quantinfer run`, repeated", duration(seconds), ""]
        imports = [sys.executable, "-c", "import formulaic, jax, pandas"]
        seconds = best_time(lambda: subprocess.run(imports, check=True), time.perf_counter)
        yield ["only importing JAX, pandas and formulaic", duration(seconds), ""]


if __name__ == "__main__":
    print_table("Waiting time", ["Command", "Time", "Ratio to quantreg"], rows())
