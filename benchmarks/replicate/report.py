"""Writes the comparison as Markdown. The prose is in notes.toml."""

import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.replicate.figures import Figure, Rate, agrees, discrepancy, study

Results = dict[Figure, Rate | None]

_HEADER = ("Method", "Measure", "Published", "Ours", "Error", "Replications", "z", "Agrees")
_BOUNDS = {"=": "", "<=": "≤ ", ">=": "≥ "}


def notes() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_name("notes.toml").read_text(encoding="utf-8"))


def page(results: Results, command: str, cpu_seconds: float) -> str:
    prose = notes()
    names = list(dict.fromkeys(figure.study for figure in results))
    by_study = {name: {f: r for f, r in results.items() if f.study == name} for name in names}
    overview = [(prose["studies"][name]["title"], *_counts(by_study[name])) for name in names] + [
        ("All", *_counts(results))
    ]
    sections = [
        prose["introduction"].strip().format(command=command, minutes=cpu_seconds / 60),
        _table(("Table", "Figures compared", "Agree"), overview),
        prose["reading"].strip(),
    ]
    for name in names:
        sections += _section(name, prose["studies"][name], by_study[name])
    return "\n\n".join(sections) + "\n"


def _counts(results: Results) -> tuple[int, int]:
    verdicts = [agrees(figure, rate) for figure, rate in results.items() if rate is not None]
    return len(verdicts) - verdicts.count(None), verdicts.count(True)


def _section(name: str, prose: dict[str, str], results: Results) -> Iterator[str]:
    yield f"## {prose['title']}"
    link = f"[`{name}.json`](../examples/studies/{name}.json)"
    theirs = study(name)["replications"]
    yield f"{prose['about'].strip()}\nStudy {link}; the paper has {theirs:,} replications."
    done = {figure: rate for figure, rate in results.items() if rate is not None}
    if not done:
        yield "Not run: it needs the Project STAR file (`--star`)."
        return
    parameters = [f"`{parameter}`" for parameter in next(iter(done)).parameters()]
    yield _table((*parameters, *_HEADER), [_row(figure, rate) for figure, rate in done.items()])
    if "findings" in prose:
        yield prose["findings"].strip()


def _row(figure: Figure, rate: Rate) -> tuple[Any, ...]:
    z = discrepancy(figure, rate)
    return (
        *figure.parameters().values(),
        figure.label,
        f"`{figure.measure}`",
        "" if figure.published is None else f"{_BOUNDS[figure.relation]}{figure.published:g}",
        f"{rate.value:.3f}",
        f"{rate.std_error:.3f}",
        f"{rate.replications:,}" + f" ({rate.failed} failed)" * bool(rate.failed),
        "" if z is None else f"{z:+.1f}",
        {True: "yes", False: "**no**", None: ""}[agrees(figure, rate)],
    )


def _table(header: tuple[str, ...], rows: list[Any]) -> str:
    lines = [f"| {' | '.join(map(str, row))} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])
