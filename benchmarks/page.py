"""docs/evidence/performance.md, from the tables of one run and the prose in performance.md.j2."""

import platform
import re
import shutil
import subprocess
from collections.abc import Iterator
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import psutil
from jinja2 import StrictUndefined, Template

from benchmarks.release import COMMIT
from quantinfer.engine.devices import usable_cores

# Each is a module that prints Markdown tables.
SECTIONS = [
    "solver",
    "waiting",
    "resampling",
    "sign_changes",
    "event_study",
    "estimators",
    "large_models",
    "decompositions",
    "families",
    "simulation",
    "growth",
    "service",
    "reading",
]
# A ratio is another's time over ours, so one below 1 is a loss.
_LOSS = re.compile(r"\b0\.\d+×")
_R_VERSIONS = """
for (name in intersect(c("quantreg", "conquer"), rownames(installed.packages())))
  cat(paste0("R's ", name, " ", packageVersion(name), "\\n"))
"""


def render(tables: dict[str, str], seconds: float) -> str:
    text = Path(__file__).with_name("performance.md.j2").read_text()
    return Template(text, undefined=StrictUndefined, keep_trailing_newline=True).render(
        tables=tables,
        losses=[loss for each in tables.values() for loss in losses(each)],
        minutes=round(seconds / 60),
        processor=_processor(),
        cores=usable_cores(),
        gibibytes=round(psutil.virtual_memory().total / 2**30),
        versions=", ".join(_versions()),
        commit=COMMIT,
    )


def losses(tables: str) -> Iterator[tuple[str, str, str]]:
    """Yield the table, the row and the column of each ratio at which quantinfer is the slower."""
    for table in tables.split("### ")[1:]:
        title, *lines = table.splitlines()
        header, _, *rows = (line[2:-2].split(" | ") for line in lines if line.startswith("|"))
        for row in rows:
            for column, cell in zip(header, row, strict=True):
                if _LOSS.search(cell):
                    yield title, row[0], column


def _processor() -> str:
    described = Path("/proc/cpuinfo")
    named = described.exists() and re.search(r"model name\s*: (.+)", described.read_text())
    return named[1] if named else platform.machine()


def _versions() -> Iterator[str]:
    yield f"Python {platform.python_version()}"
    for name in ("quantinfer", "jax", "numpy", "pandas", "pyqreg2", "pinball-qr", "pyfixest"):
        try:
            yield f"{name} {version(name)}"
        except PackageNotFoundError:
            continue
    if shutil.which("Rscript"):
        yield from subprocess.check_output(["Rscript", "-e", _R_VERSIONS], text=True).splitlines()
