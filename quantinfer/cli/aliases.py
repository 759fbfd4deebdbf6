"""Command lines as people type them who come from Stata and R."""

import os
import re
from collections import Counter
from typing import Any

import typer
from typer.core import TyperCommand

from quantinfer.api_schemas import aliases
from quantinfer.api_schemas.errors import InputError

_ALIASES = {"--tau": "--quantiles", "--quantile": "--quantiles", "--reps": "--draws"}
_NUMBER = re.compile(r"\d*\.?\d+,?")
_VCE = re.compile(r"(\w+)[\s(,]*(.*?)\)?")
# Stata's robust errors use fitted densities, as nid does.
_ERRORS = {"robust": "nid", "nid": "nid", "iid": "iid", "kernel": "kernel", "novar": "none"}


class LenientCommand(TyperCommand):
    """Takes other tools' spellings, and says so when a repeated flag overrides itself."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        args = _respelled(args, {name: each for each in self.params for name in each.opts})
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        # A field's flag always gathers its texts, and the field may hold only one.
        single = getattr(self.callback, "single", ())
        for flag, times in Counter(given).items():
            if times > 1 and (not flag.multiple or flag.name in single):
                warning = f"Warning: {flag.opts[0]} is given {times} times. Only the last counts."
                typer.echo(warning, err=True)
        return super().parse_args(ctx, args)


def _respelled(args: list[str], known: dict[str, Any]) -> list[str]:
    done: list[str] = []
    left = args[::-1]
    while left and left[-1] != "--":
        word = left.pop()
        name, equals, value = word.partition("=")
        name = name.replace("_", "-")
        name = _ALIASES[name] if _ALIASES.get(name) in known else name
        if name == "--vce" and "--cluster" in known:
            done += _vce(value if equals or not left else left.pop())
        elif name[:2] == "--" and name in known and not known[name].is_flag and (equals or left):
            value = value if equals else left.pop()
            # The shell has split quantiles(10 25 50) into words.
            while name == "--quantiles" and left and _is_number(left[-1]):
                value += f" {left.pop()}"
            done += [name, value]
        elif name[:2] == "--" and name not in known and "--cluster" in known:
            if ours := aliases.for_field(name[2:]):
                raise InputError("invalid_option", f"There is no {name}: {ours}.")
            done.append(word)
        else:
            done.append(word)
    if "simulation" in done and any(word.partition("=")[0] == "--reps" for word in args):
        message = "In a study, --reps could be --replications or --draws. Write one of those."
        raise InputError("invalid_option", message)
    return done + left[::-1]


def _is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None and not os.path.isfile(word)


def _vce(text: str) -> list[str]:
    found = _VCE.fullmatch(text.strip())
    kind, rest = found.groups() if found else ("", "")
    if kind in ("cluster", "cl") and rest:
        columns = re.findall(r"`[^`]+`|[^\s,]+", rest)
        return [word for name in columns for word in ("--cluster", name)]
    if kind in _ERRORS and not rest:
        return ["--standard-errors", _ERRORS[kind]]
    message = (
        f'--vce takes "cluster COLUMN", or one of {", ".join(_ERRORS)}. To resample, use '
        "--method wild_bootstrap --cluster COLUMN, or --method subsampling --sampling pairs."
    )
    raise InputError("invalid_option", message)
