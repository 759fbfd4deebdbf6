"""The page's controls for each method, made from the fields of its spec."""

import json
from typing import Any, NamedTuple, get_origin

from pydantic import BaseModel

from quantinfer.api_schemas import shorthand
from quantinfer.api_schemas.estimator_traits import ESTIMATORS, KINDS, ORDINARY
from quantinfer.api_schemas.specs.estimators import EstimatorSpec
from quantinfer.api_schemas.specs.fit import FitSpec

# The page asks for these once, for all methods.
QUESTION = ("formula", "cluster", "target", "weights", "where")
_NO_OPTIONS = ("method", "dataset", "data", "advice")
_IN_VIEW = (
    "treatment",
    "group",
    "quantiles",
    "measures",
    "subgroups",
    "hypothesis",
    "alternative",
    "check",
)
# Also in view for a method whose estimators are its own.
_OF_OWN_ESTIMATORS = ("estimator", "time")
_OWNERS = {option: name for name, kind in KINDS.items() for option in kind.options}
_POOLED = {name: ESTIMATORS[name] for name in (ORDINARY, *KINDS)}
_PREDICTING = [name for name, traits in _POOLED.items() if not traits.marginal]
# The choices that only some estimators have.
_CHOICES = {
    "exogeneity": [name for name, traits in _POOLED.items() if traits.instrumented],
    "location_scale": [name for name, traits in _POOLED.items() if traits.minimises_check_loss],
    **{errors: [ORDINARY] for errors in ("iid", "nid", "rank")},
}


class Control(NamedTuple):
    """Left empty, a control is not sent, and the spec's own default holds."""

    name: str
    label: str
    hint: str
    default: str
    choices: list[str]
    in_view: bool
    takes_column: bool
    # The estimators that it is shown with, unless it is all.
    estimators: list[str]

    def estimators_of(self, choice: str) -> list[str]:
        return _CHOICES.get(choice, [])


def estimator_controls() -> list[Control]:
    """The page asks for the estimator and its options once, for all the methods that take them."""
    return [_control(EstimatorSpec, name) for name in _OWNERS]


def is_asked_once(model: type[BaseModel], estimator: str) -> bool:
    """Whether an estimator is in the page's own list, and not in the options of this method."""
    return estimator in KINDS and issubclass(model, EstimatorSpec)


def as_typed(value: Any) -> str:
    """Write the value of a field as a text that `shorthand` reads back."""
    if isinstance(value, str):
        return value
    if isinstance(value, list) and len(value) > 0 and all(type(v) in (int, float) for v in value):
        return ", ".join(map(str, value))
    return json.dumps(value, ensure_ascii=False)


def controls(model: type[BaseModel]) -> list[Control]:
    asked = [*QUESTION, *_NO_OPTIONS, *(_OWNERS if issubclass(model, EstimatorSpec) else ())]
    names = (name for name in model.model_fields if name not in asked)
    made = (_control(model, name) for name in names)
    return [each for each in made if each.name != "estimator" or len(each.choices) > 1]


def _control(model: type[BaseModel], name: str) -> Control:
    field = model.model_fields[name]
    allowed = list(shorthand.options(field.annotation))
    hint, default = shorthand.help_text(name, field), shorthand.default_text(field)
    choices = ["true", "false"] if allowed[0] is bool else shorthand.choices(field.annotation)
    if choices and get_origin(allowed[0]) is list:
        hint, choices = f"{hint} Any of {', '.join(choices)}.", []
    if name == "assignment":
        default = "as in the data"
    if name == "estimator" and issubclass(model, EstimatorSpec):
        # Left out, it follows from the other fields, whatever its default says.
        default, choices = "", [each for each in choices if each not in KINDS]
    default = "if quick" if name == "check" else default
    label, takes_column = name.replace("_", " ").capitalize(), allowed in ([str], [float, str])
    shown_with = _estimators(model, name)
    in_view = name in _IN_VIEW or (
        name in _OF_OWN_ESTIMATORS and not issubclass(model, EstimatorSpec)
    )
    return Control(name, label, hint, default, choices, in_view, takes_column, shown_with)


def _estimators(model: type[BaseModel], name: str) -> list[str]:
    if name in _OWNERS and issubclass(model, EstimatorSpec):
        return [_OWNERS[name]]
    if name == "measures" and issubclass(model, EstimatorSpec):
        return ["rif"]
    if name == "time" and model is FitSpec:
        return sorted(name for name, traits in _POOLED.items() if traits.jackknife_periods)
    if name in ("predict_at", "scatter_rows"):
        return _PREDICTING
    return [ORDINARY] if name in ("estimator", "shift_estimator") else []
