"""Run the papers' Monte Carlo studies and their checks in R, and write the validation page."""

import argparse
import sys
from pathlib import Path

from benchmarks.replicate import report, scripts
from benchmarks.replicate.figures import (
    ROOT,
    Figure,
    data_file,
    measured,
    narrowed,
    needs_star,
    published_figures,
    sampled,
    study,
)
from benchmarks.replicate.runs import Run, complete, outcome
from quantinfer.engine.devices import usable_cores


def main(arguments: list[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    every = published_figures()
    counted = every if options.whole else sampled(every)
    names = [name for name in report.notes()["studies"] if any(p in name for p in options.only)]
    if not names:
        parser.error(f"--only matches none of {', '.join(report.notes()['studies'])}")
    checks = {name: check for name in scripts.names() if (check := _check(name, options))}
    complete(_due([checks[name] for name in names if name in checks], options), options.workers)
    checked = {name: done for name, check in checks.items() if (done := outcome(check))}
    rates = {name: scripts.rates(name, done["details"]) for name, done in checked.items()}

    # A figure that a script examines is shown beside ours, whether or not it is counted.
    wanted = {*counted, *(figure for found in rates.values() for figure, _ in found)}
    figures = [figure for figure in every if figure in wanted]
    runs = {figure: run for figure in figures if (run := _run(figure, options))}
    asked = [run for figure, run in runs.items() if figure.study in names]
    complete([run for run in asked if options.fresh or not outcome(run)], options.workers)

    outcomes = {figure: outcome(runs[figure]) if figure in runs else None for figure in figures}
    # The page is replaced only by a full one, so a trial never overwrites it with less.
    full = all(outcomes.values()) and options.replications is None
    full = full and list(checked) == scripts.names()
    shown = {figure: done for figure, done in outcomes.items() if full or figure.study in names}
    seconds = {runs[f].path: done["seconds"] for f, done in shown.items() if done}
    text = report.page(
        {f: measured(f, done["details"]) if done else None for f, done in shown.items()},
        set(counted),
        rates,
        "python -m benchmarks.replicate" + " --whole" * options.whole,
        sum(seconds.values()),
        sum(done["seconds"] for name, done in checked.items() if full or name in names),
    )
    if output := options.output or (ROOT / "docs" / "evidence" / "validation.md" if full else None):
        output.write_text(text, encoding="utf-8")
        print(f"Wrote {output}", file=sys.stderr)
    else:
        print(text)
        print(
            "This is not the full page, so docs/evidence/validation.md is unchanged.",
            file=sys.stderr,
        )

    # Said last, where neither the progress nor the page hides it.
    if left := [name for name in names if needs_star(name) and not options.star.exists()]:
        print(f"Left out, as there is no {options.star}: {', '.join(left)}.", file=sys.stderr)
    if left := [name for name in names if name in checks and name not in checked]:
        why = "by --checks skip" if options.checks == "skip" else "as R with quantreg is absent"
        print(f"Left out, {why}: the scripts for {', '.join(left)}.", file=sys.stderr)


def _due(checks: list[scripts.Check], options: argparse.Namespace) -> list[scripts.Check]:
    again = options.checks == "fresh"
    due = [check for check in checks if options.checks != "skip" and (again or not outcome(check))]
    if due and not scripts.has_quantreg():
        print("R with quantreg is absent: no independent script will be run.", file=sys.stderr)
        return []
    return due


def _run(figure: Figure, options: argparse.Namespace) -> Run | None:
    data = data_file(figure.study, options.star)
    if data and not data.exists():
        return None
    usual = study(figure.study) if options.whole else report.notes()["studies"][figure.study]
    return Run(narrowed(figure, options.replications or usual["replications"]), data, options.cache)


def _check(name: str, options: argparse.Namespace) -> scripts.Check | None:
    data = data_file(name, options.star)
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
