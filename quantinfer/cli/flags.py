"""Flags made from the fields of specs and reading options, so that a new field is a new flag."""

import inspect
import json
import re
import shlex
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any, get_origin

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from quantinfer import arguments
from quantinfer.api_schemas import shorthand
from quantinfer.api_schemas.datasets import ReadOptions
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.estimator_traits import KINDS
from quantinfer.api_schemas.specs import SPECS
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.api_schemas.specs.estimators import EstimatorSpec
from quantinfer.cli.aliases import LenientCommand

Command = Callable[..., None]
Flags = dict[str, Any]

Data = Annotated[
    Path | None,
    typer.Argument(
        metavar="DATA", help="The data file: CSV, Stata, SPSS, SAS, Excel, Parquet and more."
    ),
]
Method = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="One of the methods below. By default, advice chooses."),
]
SpecFile = Annotated[
    str | None,
    typer.Option(metavar="FILE", help="A JSON spec, or - for standard input. Flags override it."),
]

# The method whose help stands for all, when none is named.
_USUAL = next(iter(SPECS))
_EXAMPLE_WIDTH = 72
_NOT_FLAGS = ("method", "data", "dataset", "advice")
_SHARED = {*ModelSpec.model_fields, "alternative", "null", "draws"}
_OF_ESTIMATORS = ["estimator", *(name for kind in KINDS.values() for name in kind.options)]
# The help starts with these.
_LEADING = ("formula", "cluster", "target", "treatment", "quantiles", "process", "grid", "methods")
_SPEC_FIELDS = {name for model in SPECS.values() for name in model.model_fields} - {*_NOT_FLAGS}


def with_parameters(command: Command, parameters: list[inspect.Parameter]) -> Command:
    """Set the signature from which typer makes a command's arguments and flags."""
    vars(command)["__signature__"] = inspect.Signature(parameters)
    command.__annotations__ = {each.name: each.annotation for each in parameters}
    return command


def with_flags(*models: type[BaseModel]) -> Callable[[Command], Command]:
    """Give a command a flag for each field of the models. They arrive in its `**flags`."""

    def decorate(command: Command) -> Command:
        fields: dict[str, FieldInfo] = {}
        for model in models:
            fields |= {
                name: info for name, info in model.model_fields.items() if name not in fields
            }
        own = inspect.signature(command).parameters.values()
        names = dict.fromkeys([*(name for name in _LEADING if name in fields), *fields])
        added = [_parameter(name, fields[name]) for name in names if name not in _NOT_FLAGS]
        # What says which job this is comes first in the help, and what to do with it last.
        before = [each for each in own if each.kind is each.POSITIONAL_OR_KEYWORD]
        after = [each for each in own if each.kind is each.KEYWORD_ONLY]
        vars(command)["single"] = {
            name
            for name, info in fields.items()
            if not shorthand.takes_several(name, info.annotation)
        }
        return with_parameters(command, [*before, *added, *after])

    return decorate


def job_flags(command: Command) -> Command:
    vars(command)["command_class"] = _JobCommand
    return with_flags(*SPECS.values(), ReadOptions)(command)


def _dashed(name: str) -> str:
    return name.replace("_", "-")


def _parameter(name: str, info: FieldInfo) -> inspect.Parameter:
    allowed = list(shorthand.options(info.annotation))
    flag = f"--{_dashed(name)}"
    if allowed[0] is bool:
        option = typer.Option(f"{flag}/--no-{flag[2:]}", help=_help(name, info), show_default=False)
        annotation: Any = Annotated[bool | None, option]
    else:
        option = typer.Option(flag, metavar=_metavar(allowed), help=_help(name, info))
        annotation = Annotated[list[str] | None, option]
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=None, annotation=annotation)


def _metavar(allowed: list[Any]) -> str:
    if allowed[0] in (int, float):
        return "NUMBER|COLUMN" if str in allowed else "NUMBER"
    return "LIST" if get_origin(allowed[0]) is list else "TEXT"


def _help(name: str, info: FieldInfo) -> str:
    if name == "check":
        return "Estimate how often the test rejects a true hypothesis here. [default: if quick]"
    parts = [shorthand.help_text(name, info)]
    if words := shorthand.choices(info.annotation):
        parts.append(f"[{' | '.join(words)}]")
    if default := shorthand.default_text(info):
        parts.append(f"[default: {default}]")
    return " ".join(filter(None, parts))


class _JobCommand(LenientCommand):
    """Takes the flags of every method, and lists in its help those of the one that is named."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words = [part for word in args for part in word.split("=", 1)]
        named = words[words.index("--method") + 1 :][:1] if "--method" in words else []
        method = next((name for name in SPECS if named in ([name], [_dashed(name)])), None)
        fields = SPECS[method or _USUAL].model_fields
        for flag in self.params:
            if flag.name in _SPEC_FIELDS:
                listed = flag.name in fields and (method is not None or flag.name in _SHARED)
                text = _help(flag.name, fields[flag.name]) if listed else None
                vars(flag).update(hidden=not listed, help=text)
        self._chooses = method is not None and issubclass(SPECS[method], EstimatorSpec)
        self.epilog = _epilog(str(self.name), method, method is None or self._chooses)
        return super().parse_args(ctx, args)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Give the estimator and its options a section of their own."""
        flags = {flag.name: flag for flag in self.params}
        apart = [flags[name] for name in _OF_ESTIMATORS if self._chooses]
        records = [flag.get_help_record(ctx) for flag in apart]
        for flag in apart:
            vars(flag)["hidden"] = True
        super().format_options(ctx, formatter)
        if records:
            with formatter.section("Estimator options"):
                formatter.write_dl(records)


def _epilog(command: str, method: str | None, with_estimators: bool) -> str:
    # A paragraph that starts with \b keeps its lines.
    listed = [f"{name:<16}{spec.about.purpose}" for name, spec in SPECS.items()]
    methods = _block(
        f"Methods (quantinfer {command} --method NAME --help has their flags):", listed
    )
    takers = ", ".join(name for name, spec in SPECS.items() if issubclass(spec, EstimatorSpec))
    kinds = [f"{name:<16}{kind.estimates}" for name, kind in KINDS.items()]
    estimators = _block(f"Estimators (--estimator NAME, for {takers}):", kinds)
    shown = _block("Example:", example(command, method or _USUAL).splitlines())
    return "\n\n".join([methods, estimators, shown] if with_estimators else [methods, shown])


def example(command: str, method: str) -> str:
    """Write a method's example as a command that runs from the top of the source."""
    data = (
        f" examples/{SPECS[method].about.example_file}"
        if issubclass(SPECS[method], ModelSpec)
        else ""
    )
    lines = [f"quantinfer {command}{data} --method {method}"]
    for name, texts in shorthand.example_texts(method).items():
        for flag in (f"--{_dashed(name)} {quoted(text)}" for text in texts):
            if len(lines[-1]) + len(flag) > _EXAMPLE_WIDTH:
                lines.append(" ")
            lines[-1] += f" {flag}"
    return " \\\n".join(lines)


def quoted(word: str) -> str:
    """Prefer double quotes round a condition that has single ones, where a shell allows it."""
    if sys.platform == "win32":
        # cmd.exe knows no single quotes, and PowerShell makes a list of words with commas.
        return word if re.fullmatch(r"[\w./\\:=+-]+", word) else '"' + word.replace('"', '""') + '"'
    return f'"{word}"' if "'" in word and not set(word) & set('"$`\\!') else shlex.quote(word)


def _block(title: str, lines: Iterable[str]) -> str:
    return "\n  ".join([f"\b\n{title}", *lines])


def _texts(flags: Flags, names: Iterable[str]) -> shorthand.Texts:
    given = {name: flags[name] for name in names if flags.get(name) not in (None, [], ())}
    return {
        name: [str(texts)] if isinstance(texts, bool) else texts for name, texts in given.items()
    }


def fields_of(model: type[BaseModel], flags: Flags) -> dict[str, Any]:
    return shorthand.read_fields(model, _texts(flags, model.model_fields))


def job_fields(method: str | None, spec_file: str | None, flags: Flags) -> dict[str, Any]:
    """Lay the flags over the spec file, if there is one."""
    spec = read_spec_file(spec_file) if spec_file else {}
    spec |= {"method": method} if method else {}
    typed = _texts(flags, sorted(_SPEC_FIELDS))
    return shorthand.with_quick_check(shorthand.read_spec(spec, typed))


def read_spec_file(name: str) -> dict[str, Any]:
    content = sys.stdin.buffer.read() if name == "-" else arguments.existing_file(name).read_bytes()
    try:
        spec = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError("invalid_json", f"{name} is not valid JSON: {error}.", "spec") from None
    if not isinstance(spec, dict):
        message = f'{name} must hold one JSON object, such as {{"method": "fit", ...}}.'
        raise InputError("invalid_spec", message, "spec")
    return spec
