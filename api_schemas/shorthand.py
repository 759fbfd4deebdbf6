"""Spec fields from the short text that people type in a flag or a form, in place of JSON.

    a list      0.1,0.5,0.9    or, for numbers, first:last:step, first(step)last or 0.1 0.5 0.9
    an object   clustered clusters=12 errors=student_t    a leading word is its `name` or `method`

JSON is taken for either. Text that does not fit is passed on, for the spec itself to refuse.
"""

import json
import math
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from quantinfer.api_schemas import aliases
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.estimator_traits import ORDINARY
from quantinfer.api_schemas.limits import current_limits
from quantinfer.api_schemas.specs import METHODS, SPECS
from quantinfer.api_schemas.specs.base import DECILES, ModelSpec
from quantinfer.api_schemas.specs.estimators import EstimatorSpec, has_instruments

Texts = Mapping[str, Sequence[str]]

_TAGS = ("method", "name")
_EXAMPLES = {
    "quantiles": "0.25,0.5,0.75, or first:last:step",
    "restrictions": "small - aide, small = aide = 0, or [q90]small - [q10]small",
    "measures": "mean,variance,gini,q90-q10",
    "predict_at": "experience=0:20:5 small=0,1",
    "subsample_size": "300, or base=20 root=2.01",
    "process": "clustered clusters=12 correlation=0.1",
    "grid": "effect=0,0.5,1",
    "methods": "crk alternative=greater",
}
_LONGEST_RANGE = 100_000
_PARTS_OF_RANGE = ("first", "last", "step")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?"
_RANGES = [
    re.compile(pattern.format(**{name: f"(?P<{name}>{_NUMBER})" for name in _PARTS_OF_RANGE}))
    for pattern in (
        "{first}:{last}:{step}",
        "{first}:{step}:{last}",
        r"{first}\({step}\){last}",
        r"seq\({first}, *{last}, *(?:by *= *)?{step}\)",
    )
]
# A restriction is an equation, unless it is given by its fields.
_RESTRICTION_FIELD = re.compile(r"""['"]?(?:terms\.[^=]*=|terms=|null=\S+\s+['"]?terms)""")
# A restriction may begin with a quantile, as [q90]d - [q10]d does.
_JSON = re.compile(r"\{|\[(?! *[qp]\d)")
# A comma that is not inside brackets, as it is in the term poly(x, 2)[1].
_SEPARATOR = re.compile(r",(?![^(\[]*[)\]])")
# As in 1,000: no value in a list begins with such a zero.
_THOUSANDS = re.compile(r"(?<![\d.])[1-9]\d{0,2},0\d\d(?![\d.])")


def options(annotation: Any) -> Iterator[Any]:
    """Yield the types that an annotation allows, apart from None."""
    origin = get_origin(annotation)
    if origin is Annotated:
        yield from options(get_args(annotation)[0])
    elif origin in (Union, UnionType):
        for member in get_args(annotation):
            yield from options(member)
    elif annotation is not NoneType:
        yield annotation


def choices(annotation: Any) -> list[str]:
    """List the words that a field, or each item of a list, can be."""
    words: list[str] = []
    for option in options(annotation):
        if get_origin(option) is Literal:
            words += get_args(option)
        elif get_origin(option) is list:
            words += choices(get_args(option)[0])
        elif _is_model(option):
            tags = (option.model_fields[tag] for tag in _TAGS if tag in option.model_fields)
            words += (word for tag in tags for word in choices(tag.annotation))
    return words


def help_text(name: str, field: FieldInfo) -> str:
    """Describe a field, and how to type it if that is not plain."""
    # In `Annotated[...] | None`, the description stays with the inner type.
    inner = (info for member in get_args(field.annotation) for info in get_args(member))
    described = (info.description for info in [field, *inner] if isinstance(info, FieldInfo))
    example = f"For example: {_EXAMPLES[name]}" if name in _EXAMPLES else None
    if name == "grid" and field.annotation == EstimatorSpec.model_fields[name].annotation:
        example = "For example: -2500:7500:100"
    return " ".join(filter(None, [next(filter(None, described), None), example])).replace("`", "")


def default_text(field: FieldInfo) -> str:
    """Write a field's default as it would be typed, or nothing if it has none."""
    if field.is_required() or field.default in (None, [], {}):
        return ""
    if field.default == DECILES:
        return "0.1:0.9:0.1"
    return f"{field.default:g}" if isinstance(field.default, float) else str(field.default).lower()


def _is_model(option: Any) -> bool:
    return isinstance(option, type) and issubclass(option, BaseModel)


def read_spec(spec: Mapping[str, Any], texts: Texts) -> dict[str, Any]:
    """Lay fields that were typed over a spec. If that names no method, advice will choose one.

    In a simulation, fields such as `formula` go to each method that does not set them itself.
    """
    if spec.get("method") is None:
        fields = {name: value for name, value in spec.items() if name != "method"}
        for name, given in texts.items():
            owners = (model for model in METHODS.values() if name in model.model_fields)
            fields |= read_fields(next(owners, EstimatorSpec), {name: given})
        return fields
    method = str(spec["method"]).replace("-", "_")
    if method not in SPECS:
        message = f"Name a method: {', '.join(SPECS)}.{aliases.for_method(method)}"
        raise InputError("invalid_spec", message, "method")
    model, spec = SPECS[method], {**spec, "method": method}
    if "methods" not in model.model_fields:
        # A saved spec has its defaults filled in, and typed instruments override this one.
        if spec.get("estimator") == ORDINARY and has_instruments(texts.get("formula", [""])[-1]):
            del spec["estimator"]
        return {**spec, **read_fields(model, texts)}
    own = {name: given for name, given in texts.items() if name in model.model_fields}
    passed = {name: given for name, given in texts.items() if name not in own}
    study = {**spec, **read_fields(model, own)}
    if passed and isinstance(study.get("methods"), list):
        study["methods"] = [
            read_spec({"method": each.get("method")}, passed) | each
            if isinstance(each, dict)
            else each
            for each in study["methods"]
        ]
    return study


def with_quick_check(spec: dict[str, Any]) -> dict[str, Any]:
    """The command line and the page check a test's level where that is quick, unless told."""
    model = SPECS[spec["method"]] if "method" in spec else ModelSpec
    wanted = "check" in model.model_fields and current_limits().max_auto_check_seconds
    return spec | {"check": spec.get("check", "auto")} if wanted else spec


def read_fields(model: type[BaseModel], texts: Texts) -> dict[str, Any]:
    """Read each field from its texts. Several texts are a list's items, or parts of an object."""
    fields = {}
    for name, given in texts.items():
        known = model.model_fields.get(name)
        try:
            value = _read(given, known.annotation if known else str)
        except (ValueError, RecursionError) as error:
            raise InputError("invalid_spec", f"{name}: {error}", name) from None
        if name == "cluster" and len(columns := dict.fromkeys(given)) > 1:
            value = " + ".join(c if re.fullmatch(r"[\w.:]+|`.*", c) else f"`{c}`" for c in columns)
        fields[name] = _as_shares(value) if name == "quantiles" else value
    return fields


def takes_several(name: str, annotation: Any) -> bool:
    """Whether several texts add up, or the last replaces the others."""
    kinds = options(annotation)
    return name == "cluster" or any(_is_model(k) or get_origin(k) in (list, dict) for k in kinds)


def _as_shares(quantiles: Any) -> Any:
    """Stata reads 10 25 50 as percentages. A 1 that stands alone or beside a share is none."""
    listed = isinstance(quantiles, list) and quantiles != [1]
    if listed and all(isinstance(each, int | float) and 1 <= each < 100 for each in quantiles):
        return [float(Decimal(str(each)) / 100) for each in quantiles]
    return quantiles


def _read(texts: Sequence[str], annotation: Any) -> Any:
    """Parse the texts typed for one field into the value that its annotation calls for."""
    allowed = list(options(annotation))
    item = next((get_args(each)[0] for each in allowed if get_origin(each) is list), None)
    objects = [each for each in allowed if _is_model(each) or get_origin(each) is dict]
    last = texts[-1].strip()
    if (item or objects) and len(texts) == 1 and _JSON.match(last):
        value = json.loads(last)
        return [value] if isinstance(value, dict) and not objects else value
    if objects and str in allowed and not _RESTRICTION_FIELD.match(last):
        return last
    if objects and not (int in allowed and "=" not in last):
        return _object([word for text in texts for word in shlex.split(text)], objects)
    if item is None:
        return _scalar(texts[-1], allowed)
    if any(map(_is_model, options(item))):
        return [_read([text], item) for text in texts]
    if float in options(item) and (found := _THOUSANDS.search(" ".join(texts))):
        raise ValueError(f"a comma separates values, so write {found[0]} without one")
    items = [
        _scalar(word, list(options(item)))
        for text in texts
        for part in _parts(text.strip(), float in options(item) and str not in options(item))
        for word in _expanded(part.strip())
    ]
    return items[0] if len(items) == 1 and float in allowed else items


def _scalar(text: str, allowed: list[Any]) -> Any:
    """Parse a boolean or a number if the field allows one, and otherwise keep the text."""
    if bool in allowed and text.strip().lower() in ("true", "false"):
        return text.strip().lower() == "true"
    if (int in allowed or float in allowed) and re.fullmatch(_NUMBER, text.strip()):
        return int(text) if text.strip().lstrip("+-").isdigit() else float(text)
    return text


def _parts(text: str, numeric: bool) -> list[str]:
    """Split a typed list into its items."""
    if not numeric:
        return _SEPARATOR.split(text)
    inner = text[2:-1] if re.fullmatch(r"c\(.*\)", text) else text
    return re.findall(r"seq\([^()]*\)|[^\s,]+", inner)


def _expanded(part: str) -> list[str]:
    """Expand a range such as 0.1:0.9:0.1 into its values. Any other text is a list of one.

    The first reading that makes a range is taken, so that 0.1:0.1:0.9 is not 0.1 alone.
    """
    readings = [found for pattern in _RANGES if (found := pattern.fullmatch(part))]
    if not readings:
        return [part]
    ranges = []
    for found in readings:
        # In decimal arithmetic, so that 0.1:0.9:0.1 holds 0.3 and not 0.30000000000000004.
        first, last, step = map(Decimal, found.group(*_PARTS_OF_RANGE))
        if step and 0 <= (steps := (last - first) / step) < _LONGEST_RANGE:
            ranges.append([str(first + k * step) for k in range(math.floor(steps) + 1)])
    if not ranges:
        raise ValueError(f"write a range as first:last:step, such as 0.1:0.9:0.1, not {part}")
    return next((values for values in ranges if len(values) > 1), ranges[0])


def _object(words: list[str], kinds: list[Any]) -> dict[str, Any]:
    """Parse words such as `clustered clusters=12` into the fields of an object."""
    kind, fields = kinds[0], {}
    tag = next((tag for tag in _TAGS if _is_model(kind) and tag in kind.model_fields), None)
    if tag and words and "=" not in words[0]:
        fields[tag], words = words[0].replace("-", "_"), words[1:]
        kind = next((each for each in kinds if fields[tag] in choices(each)), kind)
    texts: dict[str, list[str]] = {}
    for word in words:
        key, equals, text = word.partition("=")
        if not equals:
            raise ValueError(f"write {word!r} as name=value, and put a value with spaces in quotes")
        if _is_model(kind):
            key, _, inner = key.partition(".")
            text = shlex.quote(f"{inner}={text}") if inner else text
        texts.setdefault(key, []).append(text)
    if _is_model(kind):
        return fields | read_fields(kind, texts)
    return {key: _read(given, get_args(kind)[1]) for key, given in texts.items()}


def example_texts(method: str) -> dict[str, list[str]]:
    """Return a method's example as `read_spec` takes it."""
    example = SPECS[method].about.example
    return {name: [text] if isinstance(text, str) else [*text] for name, text in example.items()}
