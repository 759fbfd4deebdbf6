"""The independent R scripts in checks/, one for each study that disagrees with its paper."""

import csv
import hashlib
import math
import os
import shutil
import subprocess
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.replicate.figures import STUDIES, Figure, Rate, published_figures

CHECKS = Path(__file__).with_name("checks")

# By figure and variant. The variant is empty for the design that the study runs.
Rates = dict[tuple[Figure, str], Rate]


class Check(NamedTuple):
    """`replications` is None for the script's own number."""

    study: str
    replications: int | None
    data: Path | None
    cache: Path

    @property
    def title(self) -> str:
        return f"{self.study}.R"

    @property
    def path(self) -> Path:
        """Named by all that the script reads, so an edited script is run again."""
        script = CHECKS / self.title
        text = script.read_text(encoding="utf-8")
        sourced = [file for file in sorted(CHECKS.glob("*.R")) if f'"{file.name}"' in text]
        digest = hashlib.sha256(str(self.replications).encode())
        for file in filter(None, [script, *sourced, self.data]):
            digest.update(file.read_bytes())
        return self.cache / f"{self.study}-{digest.hexdigest()[:24]}.json"

    def execute(self) -> dict[str, Any]:
        arguments = [str(value) for value in (self.replications, self.data) if value]
        command = ["Rscript", str(CHECKS / self.title), *arguments]
        started = os.times()
        done = subprocess.run(command, capture_output=True, encoding="utf-8")
        ended = os.times()
        if done.returncode:
            raise RuntimeError(f"{self.title} failed:\n{done.stderr}")
        seconds = ended.children_user - started.children_user
        seconds += ended.children_system - started.children_system
        return {"details": list(csv.DictReader(done.stdout.splitlines())), "seconds": seconds}


def names() -> list[str]:
    """Return the studies that have a script."""
    return sorted(f.stem for f in CHECKS.glob("*.R") if (STUDIES / f"{f.stem}.json").exists())


def has_quantreg() -> bool:
    command = ["Rscript", "-e", 'stopifnot(nzchar(system.file(package = "quantreg")))']
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def rates(study: str, rows: list[dict[str, str]]) -> Rates:
    figures = {(f.cell, f.label, f.measure): f for f in published_figures() if f.study == study}
    found = {}
    for row in rows:
        count = int(row["replications"])
        value = int(row["rejections"]) / count
        figure = figures[row["cell"], row["label"], row["measure"]]
        found[figure, row["variant"]] = Rate(
            value, math.sqrt(value * (1 - value) / count), count, 0
        )
    return found
