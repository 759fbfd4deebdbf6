"""Run the catalogue and the unseen designs, and write the reliability page. A part of the catalogue
is only printed.
"""

import argparse
import sys
from itertools import groupby
from pathlib import Path

from benchmarks.level import checks, estimators, figure, report
from benchmarks.level.catalogue import REPLICATIONS, ROOT, STUDIES, Scenario, plan, scenarios
from benchmarks.level.outcomes import Measured, losses
from benchmarks.level.unseen.__main__ import main as unseen
from benchmarks.level.unseen.decompositions import main as decompositions
from benchmarks.level.unseen.event_studies import main as event_studies
from benchmarks.replicate.runs import Task, complete, outcome
from quantinfer.engine.devices import usable_cores


def main(arguments: list[str] | None = None) -> None:
    options = _parser().parse_args(arguments)
    whole = not (options.only or options.methods) and options.replications == REPLICATIONS
    whole = whole and options.studies == STUDIES

    def chosen(designs: list[Scenario]) -> list[Scenario]:
        return [each for each in designs if any(part in each.name for part in options.only or [""])]

    settings = options.replications, options.cache, options.methods
    plans = [plan(scenario, *settings) for scenario in chosen(scenarios(options.studies))]
    further = [
        each
        for scenario in chosen(scenarios(options.studies, estimators=True))
        for each in estimators.plans(scenario, *settings)
    ]
    compared = checks.comparisons(checks.REPLICATIONS, options.cache) if whole else []
    tasks: list[Task] = [*compared, *(task for each in plans for task in each.tasks())]
    tasks += [task for each in further for task in each.studies.values()]
    complete([task for task in tasks if not (options.resume and outcome(task))], options.workers)

    designs = [Measured.read(each) for each in plans]
    for design in designs:
        print(f"{design.scenario.name} (advice: {design.advised_method})")
        for label, found in design.size.items():
            shares = f"first {found.first:.3f}, worst {found.worst:.3f}, warned {found.warned:.2f}"
            print(f"  {label:<15}{shares}", *found.codes)
    estimated = [estimators.Measured.read(each) for each in further]
    for name, methods in groupby(estimated, lambda each: each.scenario.name):
        print(name)
        for each in methods:
            print(*(f"  {each.label:<15} {line}" for line in each.lines()), sep="\n")
    for design, label, what in losses(designs):
        print(f"Loss: {label} {what} in {design.scenario.name}")
    for each, what in estimators.losses(estimated):
        print(f"Loss: {each.label} {what} in {each.scenario.name}")
    if whole:
        seconds = {task.path: (outcome(task) or {})["seconds"] for task in tasks}
        page = report.page(
            designs, checks.rows(compared), estimated, REPLICATIONS, sum(seconds.values())
        )
        report.rewrite_page(catalogue=page)
        figure.draw(designs, report.labels(designs), ROOT / "docs" / "images" / "reliability.png")
        shared = ["--workers", str(options.workers), *(["--resume"] if options.resume else [])]
        unseen(shared)
        event_studies(shared)
        decompositions(shared)
        print("Wrote docs/evidence/reliability.md", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks.level", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", default=[], metavar="TEXT", help="designs whose names hold this")
    add("--methods", nargs="+", default=[], metavar="NAME", help="these alone, or `advised`")
    add("--studies", type=Path, default=STUDIES, metavar="FOLDER", help="holds the designs")
    add("--replications", type=int, default=REPLICATIONS)
    add("--workers", type=int, default=usable_cores(), help="processes; one a core by default")
    add("--resume", action="store_true", help="keep the studies that an earlier run finished")
    add("--cache", type=Path, default=ROOT / "build" / "level", help="holds finished results")
    return parser


if __name__ == "__main__":
    main()
