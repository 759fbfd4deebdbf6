"""Run the papers' Monte Carlo studies and write docs/validation.md."""

import argparse
import os
import sys
from pathlib import Path

from benchmarks.replicate import report
from benchmarks.replicate.figures import ROOT, Figure, measured, narrowed, published_figures, study
from benchmarks.replicate.runs import Run, complete


def main(arguments: list[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    figures = [f for f in published_figures() if options.whole or f.default_replications]
    chosen = [f for f in figures if any(part in f.study for part in options.only)]
    if not chosen:
        parser.error(f"--only matches none of {', '.join(report.notes()['studies'])}")
    runs = {figure: run for figure in figures if (run := _run(figure, options))}
    if any(figure not in runs for figure in chosen):
        print(f"No {options.star}: skipping the Project STAR studies.", file=sys.stderr)
    complete([runs[f] for f in chosen if f in runs], options.workers, options.fresh)

    outcomes = {figure: run.outcome() for figure, run in runs.items()}
    # The page is replaced only by a full one, so a trial never overwrites it with less.
    full = all(outcomes.get(figure) for figure in figures) and options.replications is None
    shown = {figure: outcomes.get(figure) for figure in (figures if full else chosen)}
    results = {f: measured(f, done["details"]) if done else None for f, done in shown.items()}
    seconds = {runs[f].path: done["seconds"] for f, done in shown.items() if done}
    command = "python -m benchmarks.replicate" + " --whole" * options.whole
    text = report.page(results, command, sum(seconds.values()))
    if output := options.output or (ROOT / "docs" / "validation.md" if full else None):
        output.write_text(text, encoding="utf-8")
        print(f"Wrote {output}", file=sys.stderr)
    else:
        print(text)


def _run(figure: Figure, options: argparse.Namespace) -> Run | None:
    whole = study(figure.study)
    needs_data = whole["process"]["name"] == "placebo_assignment"
    if needs_data and not options.star.exists():
        return None
    usual = whole["replications"] if options.whole else figure.default_replications
    spec = narrowed(figure, options.replications or usual)
    return Run(spec, options.star if needs_data else None, options.cache)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks.replicate", description=__doc__)
    add = parser.add_argument
    add("--whole", action="store_true", help="every published cell, at the papers' replications")
    add("--only", nargs="+", default=[""], metavar="TEXT", help="studies whose names hold this")
    add("--replications", type=int, help="this many in each cell, for a trial")
    add("--workers", type=int, default=os.cpu_count(), help="processes; one a core by default")
    add("--fresh", action="store_true", help="run finished studies again, as after a code change")
    add("--cache", type=Path, default=ROOT / "build" / "replicate", help="holds finished studies")
    add("--output", type=Path, help="write the page here, even if it is not complete")
    star = ROOT.parent / "shared" / "data" / "star.csv"
    add("--star", type=Path, default=star, help="Project STAR, from Hagemann's replication file")
    return parser


if __name__ == "__main__":
    main()
