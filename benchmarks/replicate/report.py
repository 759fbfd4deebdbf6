"""Writes the comparison as Markdown. The prose is in notes.toml."""

import tomllib
from collections import Counter
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from benchmarks.replicate import scripts
from benchmarks.replicate.figures import (
    SAMPLED,
    TOLERANCE,
    Figure,
    Rate,
    agrees,
    difference,
    discrepancy,
    published_figures,
    study,
)

Results = dict[Figure, Rate | None]

_OVERVIEW = (
    "Figures",
    "Agree",
    "Disagree: a script gives ours",
    "Disagree: a script differs from ours",
    "Disagree: not checked",
    "Bounds",
    "Bounds met",
)
_HEADER = ("Method", "Measure", "Published", "Ours", "Error", "Replications", "z", "Agrees")
_CHECKS = ("Method", "Measure", "Counted", "Published", "Ours", "Agrees", "Script")
_CHECKS_END = ("Error", "Replications", "z", "Agrees with ours")
_VARIANTS = ("Method", "Measure", "Variant", "Published", "Script", *_HEADER[4:])
_BOUNDS = {"=": "", "<=": "≤ ", ">=": "≥ "}
_VERDICTS = {True: "yes", False: "**no**", None: ""}


@cache
def notes() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_name("notes.toml").read_text(encoding="utf-8"))


def page(
    results: Results,
    counted: set[Figure],
    checks: dict[str, scripts.Rates],
    command: str,
    study_seconds: float,
    check_seconds: float,
) -> str:
    """Of the `results`, those that are not `counted` appear only beside a script's."""
    prose = notes()
    done = {figure: rate for figure, rate in results.items() if rate is not None}
    names = dict.fromkeys(figure.study for figure in results)
    by_study = {name: {f: r for f, r in done.items() if f.study == name} for name in names}
    counts = {name: _counts(by_study[name], counted, checks.get(name, {})) for name in names}
    total = sum(counts.values(), Counter[str]())
    rows = {prose["studies"][name]["title"]: counts[name] for name in names} | {"All": total}
    overview = [(title, *(row[name] for name in _OVERVIEW)) for title, row in rows.items()]
    relations = Counter(figure.relation for figure in published_figures())
    facts = {
        "command": command,
        "study_minutes": study_seconds / 60,
        "check_minutes": check_seconds / 60,
        "sampled": SAMPLED,
        "figures": relations["="],
        "bounds": relations["<="] + relations[">="],
        **{name: total[name] for name in ("upper", "never", "always", "beyond")},
    }
    sections = [
        prose["introduction"].strip().format(**facts),
        _table(("Table", *_OVERVIEW), overview),
        prose["reading"].strip().format(**facts),
    ]
    for name in names:
        own = prose["studies"][name]
        sections += _section(name, own, by_study[name], counted, checks.get(name, {}))
    return "\n\n".join([*sections, prose["applications"].strip()]) + "\n"


def _counts(ours: dict[Figure, Rate], counted: set[Figure], checks: scripts.Rates) -> Counter[str]:
    counts: Counter[str] = Counter()
    for figure, rate in ours.items():
        met, check = agrees(figure, rate), checks.get((figure, ""))
        if figure not in counted or met is None:
            counts["beyond"] += met is False
        elif figure.is_bound:
            counts.update(["Bounds"] + ["Bounds met"] * met + ["upper"] * (figure.relation == "<="))
        else:
            verdict = "Agree" if met else f"Disagree: {_script_says(check, rate)}"
            counts.update(["Figures", verdict])
            # The figures that tell a sound test from a useless one least.
            for name, value in (("never", 0.0), ("always", 1.0)):
                if met and figure.measure != "joint_band":
                    counts[name] += bool(agrees(figure, rate._replace(value=value)))
    return counts


def _script_says(check: Rate | None, ours: Rate) -> str:
    if check is None:
        return "not checked"
    return "a script gives ours" if _upholds(check, ours) else "a script differs from ours"


def _upholds(check: Rate, ours: Rate) -> bool:
    return abs(difference(ours, check)) <= TOLERANCE


def _section(
    name: str,
    prose: dict[str, str],
    ours: dict[Figure, Rate],
    counted: set[Figure],
    checks: scripts.Rates,
) -> Iterator[str]:
    yield f"## {prose['title']}"
    link = f"[`{name}.json`](../examples/studies/{name}.json)"
    theirs = study(name)["replications"]
    yield f"{prose['about'].strip()}\nStudy {link}; the paper has {theirs:,} replications."
    if not ours:
        yield "Not run: it needs the Project STAR file (`--star`)."
        return
    parameters = [f"`{parameter}`" for parameter in next(iter(ours)).parameters()]
    yield _table((*parameters, *_HEADER), [_row(f, r) for f, r in ours.items() if f in counted])

    if name in scripts.names():
        link = f"[`{name}.R`](../benchmarks/replicate/checks/{name}.R)"
        missing = " was not run: it needs R with quantreg, and is left out by `--checks skip`."
        yield f"The independent script {link}{':' if checks else missing}"
    if rows := [
        _check_row(figure, figure in counted, rate, checks.get((figure, "")))
        for figure, rate in ours.items()
        if (figure, "") in checks or agrees(figure, rate) is False
    ]:
        yield _table((*parameters, *_CHECKS, *_CHECKS_END), rows)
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


def _check_row(figure: Figure, counted: bool, ours: Rate, check: Rate | None) -> tuple[Any, ...]:
    rates = _published(figure), f"{ours.value:.3f}", _VERDICTS[agrees(figure, ours)]
    start = (*_names(figure), "yes" if counted else "no", *rates)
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
