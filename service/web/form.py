"""The page's controls for each method, made from the fields of its spec."""

from typing import NamedTuple, get_origin

from pydantic import BaseModel

from quantinfer.api_schemas import shorthand

# The page asks for these once, for all methods.
_ASKED_ALREADY = ("method", "dataset", "data", "formula", "cluster", "target", "weights", "where")
_IN_VIEW = ("treatment", "quantiles", "hypothesis", "alternative", "check")


class Control(NamedTuple):
    """Left empty, a control is not sent, and the spec's own default holds."""

    name: str
    label: str
    hint: str
    default: str
    choices: list[str]
    in_view: bool
    takes_column: bool


def controls(model: type[BaseModel]) -> list[Control]:
    made = []
    for name, field in model.model_fields.items():
        if name in _ASKED_ALREADY:
            continue
        allowed = list(shorthand.options(field.annotation))
        hint = shorthand.help_text(name, field)
        choices = ["true", "false"] if allowed[0] is bool else shorthand.choices(field.annotation)
        if choices and get_origin(allowed[0]) is list:
            hint, choices = f"{hint} Any of {', '.join(choices)}.", []
        # An estimator that is left out follows from the other fields, whatever its default says.
        default = "" if name == "estimator" else shorthand.default_text(field)
        default = "if quick" if name == "check" else default
        label = name.replace("_", " ").capitalize()
        made.append(
            Control(name, label, hint, default, choices, name in _IN_VIEW, allowed == [str])
        )
    return made
