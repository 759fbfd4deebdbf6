"""Runs the benchmarks, each in a process of its own, and prints Markdown tables."""

import argparse
import subprocess
import sys

NAMES = [
    "solver",
    "resampling",
    "sign_changes",
    "simulation",
    "growth",
    "waiting",
    "service",
    "reading",
]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; by default all")
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    arguments = parser.parse_args()
    # Only the solver's benchmark compares devices.
    names = arguments.names or (NAMES if arguments.device == "cpu" else ["solver"])
    if unknown := set(names) - set(NAMES):
        parser.error(f"there is no benchmark named {', '.join(sorted(unknown))}")
    failed = []
    for name in names:
        options = ["--device", arguments.device] if name == "solver" else []
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *options]).returncode:
            failed.append(name)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


main()
