"""Writes the comparison as Markdown. The prose is in notes.toml."""

import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.replicate import scripts
from benchmarks.replicate.figures import (
    TOLERANCE,
    Figure,
    Rate,
    agrees,
    difference,
    discrepancy,
    study,
)

Results = dict[Figure, Rate | None]

_OVERVIEW = (
    "Table",
    "Figures compared",
    "Agree",
    "Disagree",
    "Of those, a script agrees with ours",
)
_HEADER = ("Method", "Measure", "Published", "Ours", "Error", "Replications", "z", "Agrees")
_CHECKS = (*_HEADER[:4], "Script", "Error", "Replications", "z", "Agrees with ours")
_VARIANTS = ("Method", "Measure", "Variant", "Published", "Script", *_HEADER[4:])
_BOUNDS = {"=": "", "<=": "≤ ", ">=": "≥ "}
_VERDICTS = {True: "yes", False: "**no**", None: ""}


def notes() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_name("notes.toml").read_text(encoding="utf-8"))


def page(
    results: Results,
    checks: dict[str, scripts.Rates],
    command: str,
    study_seconds: float,
    check_seconds: float,
) -> str:
    prose = notes()
    done = {figure: rate for figure, rate in results.items() if rate is not None}
    names = dict.fromkeys(figure.study for figure in results)
    by_study = {name: {f: r for f, r in done.items() if f.study == name} for name in names}
    counts = {name: _counts(by_study[name], checks.get(name, {})) for name in names}
    overview: list[Any] = [(prose["studies"][name]["title"], *counts[name]) for name in names]
    overview.append(("All", *map(sum, zip(*counts.values(), strict=True))))
    minutes = {"study_minutes": study_seconds / 60, "check_minutes": check_seconds / 60}
    sections = [
        prose["introduction"].strip().format(command=command, **minutes),
        _table(_OVERVIEW, overview),
        prose["reading"].strip(),
    ]
    for name in names:
        sections += _section(name, prose["studies"][name], by_study[name], checks.get(name, {}))
    return "\n\n".join(sections) + "\n"


def _counts(ours: dict[Figure, Rate], checks: scripts.Rates) -> tuple[int, int, int, int]:
    agreeing = sum(agrees(figure, rate) is True for figure, rate in ours.items())
    disputed = [figure for figure, rate in ours.items() if agrees(figure, rate) is False]
    upheld = sum(_upholds(checks[f, ""], ours[f]) for f in disputed if (f, "") in checks)
    return agreeing + len(disputed), agreeing, len(disputed), upheld


def _upholds(check: Rate, ours: Rate) -> bool:
    return abs(difference(ours, check)) <= TOLERANCE


def _section(
    name: str, prose: dict[str, str], ours: dict[Figure, Rate], checks: scripts.Rates
) -> Iterator[str]:
    yield f"## {prose['title']}"
    link = f"[`{name}.json`](../examples/studies/{name}.json)"
    theirs = study(name)["replications"]
    yield f"{prose['about'].strip()}\nStudy {link}; the paper has {theirs:,} replications."
    if not ours:
        yield "Not run: it needs the Project STAR file (`--star`)."
        return
    parameters = [f"`{parameter}`" for parameter in next(iter(ours)).parameters()]
    yield _table((*parameters, *_HEADER), [_row(figure, rate) for figure, rate in ours.items()])

    if name in scripts.names():
        link = f"[`{name}.R`](../benchmarks/replicate/checks/{name}.R)"
        missing = " was not run: it needs R with quantreg, and is left out by `--checks skip`."
        yield f"The independent script {link}{':' if checks else missing}"
    if rows := [
        _check_row(figure, rate, checks.get((figure, "")))
        for figure, rate in ours.items()
        if (figure, "") in checks or agrees(figure, rate) is False
    ]:
        yield _table((*parameters, *_CHECKS), rows)
    if rows := [
        (*_names(figure), variant, _published(figure), *_cells(rate), *_verdict(figure, rate))
        for figure in ours
        for (checked, variant), rate in checks.items()
        if variant and checked == figure
    ]:
        yield "Its variants, against the published figures:"
        yield _table((*parameters, *_VARIANTS), rows)
    if "findings" in prose:
        yield prose["findings"].strip()


def _row(figure: Figure, rate: Rate) -> tuple[Any, ...]:
    return (*_names(figure), _published(figure), *_cells(rate), *_verdict(figure, rate))


def _check_row(figure: Figure, ours: Rate, check: Rate | None) -> tuple[Any, ...]:
    start = (*_names(figure), _published(figure), f"{ours.value:.3f}")
    if check is None:
        return (*start, "", "", "", "", "**not checked**")
    z = difference(ours, check)
    return (*start, *_cells(check), f"{z:+.1f}", _VERDICTS[_upholds(check, ours)])


def _names(figure: Figure) -> tuple[Any, ...]:
    return (*figure.parameters().values(), figure.label, f"`{figure.measure}`")


def _published(figure: Figure) -> str:
    return "" if figure.published is None else f"{_BOUNDS[figure.relation]}{figure.published:g}"


def _cells(rate: Rate) -> tuple[str, str, str]:
    replications = f"{rate.replications:,}" + f" ({rate.failed} failed)" * bool(rate.failed)
    return f"{rate.value:.3f}", f"{rate.std_error:.3f}", replications


def _verdict(figure: Figure, rate: Rate) -> tuple[str, str]:
    z = discrepancy(figure, rate)
    return "" if z is None else f"{z:+.1f}", _VERDICTS[agrees(figure, rate)]


def _table(header: tuple[str, ...], rows: list[Any]) -> str:
    lines = [f"| {' | '.join(map(str, row))} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])
