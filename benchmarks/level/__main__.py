"""Run the catalogue of designs, and print each test's rejection rate and share of warnings."""

import argparse
from pathlib import Path
from typing import Any

from benchmarks.level.catalogue import ROOT, Measurement, Rates, scenarios
from benchmarks.replicate.runs import complete, outcome
from quantinfer.engine.devices import usable_cores


def main(arguments: list[str] | None = None) -> None:
    options = _parser().parse_args(arguments)
    tasks = [
        Measurement(scenario, options.replications, options.cache, tuple(options.methods))
        for scenario in scenarios()
        if any(part in scenario.name for part in options.only)
    ]
    complete([task for task in tasks if not (options.resume and outcome(task))], options.workers)
    for task in tasks:
        done = outcome(task)
        assert done is not None
        advice = (done["advice"] or {}).get("method")
        print(f"{task.title} ({done['seconds']:.1f} s; advice: {advice})")
        for label, size in done["size"].items():
            power = [f"{each[1]:.2f}" for each in done["power"].get(label, ()) if each]
            print(f"  {label:<15}{_line(size)}", *["power", *power] * bool(power))


def _line(size: list[Any] | None) -> str:
    if size is None:
        return "refused"
    found = Rates(*size)
    shares = f"first {found.first:.3f} worst {found.worst:.3f} warned {found.warned:.2f}"
    return f"{shares} of {found.runs} {' '.join(found.codes)}"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks.level", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", default=[""], metavar="TEXT", help="designs whose names hold this")
    add("--methods", nargs="+", default=[], metavar="NAME", help="these alone, or `advised`")
    add("--replications", type=int, default=1000)
    add("--workers", type=int, default=usable_cores(), help="processes; one a core by default")
    add("--resume", action="store_true", help="keep the designs that an earlier run finished")
    add("--cache", type=Path, default=ROOT / "build" / "level", help="holds finished results")
    return parser


if __name__ == "__main__":
    main()
