"""Runs the benchmarks, each in a process of its own. A whole run writes the performance page."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.page import SECTIONS, render
from benchmarks.release import ROOT
from benchmarks.timing import TRIAL_VARIABLE


def tables_of(name: str, device: str) -> str | None:
    """Show a benchmark's tables as they come, and return them unless it fails."""
    options = ["--device", device] if name == "solver" else []
    command, started = [sys.executable, "-m", f"benchmarks.{name}", *options], time.perf_counter()
    lines, before = [], sum(os.times()[2:4])
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=ROOT) as process:
        for line in process.stdout or ():
            print(line, end="", flush=True)
            lines.append(line)
    seconds, used = time.perf_counter() - started, sum(os.times()[2:4]) - before
    print(f"\n{name} took {seconds:.0f} s, and {used:.0f} s of CPU time", file=sys.stderr)
    return None if process.returncode else "".join(lines).strip()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    parser.add_argument(
        "--trial", action="store_true", help="shrink the work, and write a temporary page"
    )
    arguments = parser.parse_args()
    # Only the solver's benchmark compares devices.
    names = arguments.names or (SECTIONS if arguments.device == "cpu" else ["solver"])
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"there is no benchmark named {', '.join(sorted(unknown))}")
    if arguments.trial:
        os.environ[TRIAL_VARIABLE] = "1"
    started = time.perf_counter()
    found = {name: tables for name in names if (tables := tables_of(name, arguments.device))}
    if failed := [name for name in names if name not in found]:
        sys.exit(f"Failed: {', '.join(failed)}")
    if not arguments.names and arguments.device == "cpu":
        folder = Path(tempfile.mkdtemp()) if arguments.trial else ROOT / "docs" / "evidence"
        (folder / "performance.md").write_text(render(found, time.perf_counter() - started))
        print(f"Wrote {folder / 'performance.md'}", file=sys.stderr)


main()
