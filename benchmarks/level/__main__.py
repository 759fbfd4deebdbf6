"""Run the catalogue of designs, and write docs/reliability.md. A part of it is only printed."""

import argparse
import sys
from pathlib import Path

from benchmarks.level import checks, figure, report
from benchmarks.level.catalogue import REPLICATIONS, ROOT, plan, scenarios
from benchmarks.level.outcomes import Measured, losses
from benchmarks.replicate.runs import Task, complete, outcome
from quantinfer.engine.devices import usable_cores


def main(arguments: list[str] | None = None) -> None:
    options = _parser().parse_args(arguments)
    whole = not (options.only or options.methods) and options.replications == REPLICATIONS
    plans = [
        plan(scenario, options.replications, options.cache, options.methods)
        for scenario in scenarios()
        if any(part in scenario.name for part in options.only or [""])
    ]
    compared = checks.comparisons(checks.REPLICATIONS, options.cache) if whole else []
    tasks: list[Task] = [*compared, *(task for each in plans for task in each.tasks())]
    complete([task for task in tasks if not (options.resume and outcome(task))], options.workers)

    designs = [Measured.read(each) for each in plans]
    for design in designs:
        print(f"{design.scenario.name} (advice: {design.advised_method})")
        for label, found in design.size.items():
            shares = f"first {found.first:.3f}, worst {found.worst:.3f}, warned {found.warned:.2f}"
            print(f"  {label:<15}{shares}", *found.codes)
    for design, label, what in losses(designs):
        print(f"Loss: {label} {what} in {design.scenario.name}")
    if whole:
        seconds = {task.path: (outcome(task) or {})["seconds"] for task in tasks}
        page = report.page(designs, checks.rows(compared), REPLICATIONS, sum(seconds.values()))
        (ROOT / "docs" / "reliability.md").write_text(page, encoding="utf-8")
        figure.draw(designs, report.labels(designs), ROOT / "docs" / "images" / "reliability.png")
        print("Wrote docs/reliability.md", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks.level", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", default=[], metavar="TEXT", help="designs whose names hold this")
    add("--methods", nargs="+", default=[], metavar="NAME", help="these alone, or `advised`")
    add("--replications", type=int, default=REPLICATIONS)
    add("--workers", type=int, default=usable_cores(), help="processes; one a core by default")
    add("--resume", action="store_true", help="keep the studies that an earlier run finished")
    add("--cache", type=Path, default=ROOT / "build" / "level", help="holds finished results")
    return parser


if __name__ == "__main__":
    main()
