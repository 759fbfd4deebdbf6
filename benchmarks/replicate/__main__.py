"""Run the papers' Monte Carlo studies and their checks in R, and write docs/validation.md."""

import argparse
import sys
from pathlib import Path

from benchmarks.replicate import report, scripts
from benchmarks.replicate.figures import (
    ROOT,
    Figure,
    measured,
    narrowed,
    needs_star,
    published_figures,
    study,
)
from benchmarks.replicate.runs import Run, Task, complete, outcome
from quantinfer.engine.devices import usable_cores


def main(arguments: list[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    figures = [f for f in published_figures() if options.whole or f.default_replications]
    chosen = [f for f in figures if any(part in f.study for part in options.only)]
    if not chosen:
        parser.error(f"--only matches none of {', '.join(report.notes()['studies'])}")
    runs = {figure: run for figure in figures if (run := _run(figure, options))}
    checks = {name: check for name in scripts.names() if (check := _check(name, options))}
    complete(_pending(chosen, runs, checks, options), options.workers)

    outcomes = {figure: outcome(run) for figure, run in runs.items()}
    checked = {name: done for name, check in checks.items() if (done := outcome(check))}
    # The page is replaced only by a full one, so a trial never overwrites it with less.
    full = all(outcomes.get(figure) for figure in figures) and options.replications is None
    full = full and list(checked) == scripts.names()
    shown = {figure: outcomes.get(figure) for figure in (figures if full else chosen)}
    checked = {f.study: checked[f.study] for f in shown if f.study in checked}
    seconds = {runs[f].path: done["seconds"] for f, done in shown.items() if done}
    text = report.page(
        {f: measured(f, done["details"]) if done else None for f, done in shown.items()},
        {name: scripts.rates(name, done["details"]) for name, done in checked.items()},
        "python -m benchmarks.replicate" + " --whole" * options.whole,
        sum(seconds.values()),
        sum(done["seconds"] for done in checked.values()),
    )
    if output := options.output or (ROOT / "docs" / "validation.md" if full else None):
        output.write_text(text, encoding="utf-8")
        print(f"Wrote {output}", file=sys.stderr)
    else:
        print(text)
        print("This is not the full page, so docs/validation.md is unchanged.", file=sys.stderr)

    # Said last, where neither the progress nor the page hides it.
    names = dict.fromkeys(figure.study for figure in chosen)
    if left := [name for name in names if needs_star(name) and not options.star.exists()]:
        print(f"Left out, as there is no {options.star}: {', '.join(left)}.", file=sys.stderr)
    if left := [name for name in names if name in checks and name not in checked]:
        why = "by --checks skip" if options.checks == "skip" else "as R with quantreg is absent"
        print(f"Left out, {why}: the scripts for {', '.join(left)}.", file=sys.stderr)


def _pending(
    chosen: list[Figure],
    runs: dict[Figure, Run],
    checks: dict[str, scripts.Check],
    options: argparse.Namespace,
) -> list[Task]:
    """Return what is to be run. The scripts take longest, so they start first."""
    studies = [runs[f] for f in chosen if f in runs and (options.fresh or not outcome(runs[f]))]
    names = {figure.study for figure in chosen if options.checks != "skip"}
    again = options.checks == "fresh"
    due = [
        check for name, check in checks.items() if name in names and (again or not outcome(check))
    ]
    if due and not scripts.has_quantreg():
        print("R with quantreg is absent: no independent script will be run.", file=sys.stderr)
        due = []
    return [*due, *studies]


def _run(figure: Figure, options: argparse.Namespace) -> Run | None:
    data = options.star if needs_star(figure.study) else None
    if data and not data.exists():
        return None
    usual = study(figure.study)["replications"] if options.whole else figure.default_replications
    return Run(narrowed(figure, options.replications or usual), data, options.cache)


def _check(name: str, options: argparse.Namespace) -> scripts.Check | None:
    data = options.star if needs_star(name) else None
    if data and not data.exists():
        return None
    return scripts.Check(name, options.replications, data, options.cache)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks.replicate", description=__doc__)
    add = parser.add_argument
    add("--whole", action="store_true", help="every published cell, at the papers' replications")
    add("--only", nargs="+", default=[""], metavar="TEXT", help="studies whose names hold this")
    add("--replications", type=int, help="this many in each cell, for a trial")
    add("--workers", type=int, default=usable_cores(), help="processes; one a core by default")
    add("--fresh", action="store_true", help="run finished studies again, as after a code change")
    add(
        "--checks",
        choices=["missing", "fresh", "skip"],
        default="missing",
        help="the R scripts to run: those with no kept result (the default), all, or none",
    )
    add("--cache", type=Path, default=ROOT / "build" / "replicate", help="holds finished results")
    add("--output", type=Path, help="write the page here, even if it is not complete")
    star = ROOT.parent / "shared" / "data" / "star.csv"
    add("--star", type=Path, default=star, help="Project STAR, from Hagemann's replication file")
    return parser


if __name__ == "__main__":
    main()
