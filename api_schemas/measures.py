"""The field `measures`: summaries of a distribution, such as its mean or its inequality."""

import re
from decimal import Decimal
from typing import Annotated, Literal, NamedTuple

from pydantic import AfterValidator, BeforeValidator, Field

_PERCENT = r"[qp]?(\d{1,2}(?:\.\d{1,6})?)"
_GAP = re.compile(rf"{_PERCENT} *[-−–] *{_PERCENT}")
_WORDS = {"mean": "mean", "variance": "variance", "gini": "Gini coefficient"}


class Measure(NamedTuple):
    """A summary of a distribution. A gap is the first of its `levels`' quantiles less the other."""

    name: str
    kind: Literal["mean", "variance", "gini", "gap"]
    levels: tuple[float, ...] = ()


def parse_measure(text: str) -> Measure:
    """Read a measure. A gap may be written q90-q10, p90-p10 or 90-10, and is named as the first."""
    word = text.strip().lower()
    for kind in ("mean", "variance", "gini"):
        if word == kind:
            return Measure(kind, kind)
    found = _GAP.fullmatch(word)
    if found is None:
        raise ValueError(
            f"{text[:40]!r} is no measure: choose mean, variance, gini, or a gap between two "
            "percentiles, such as q90-q10"
        )
    upper, lower = map(Decimal, found.groups())
    if not upper > lower > 0 or upper < 1:
        raise ValueError(
            f"write the gap {text!r} with two percentiles between 0 and 100, the higher one "
            "first: q90-q10"
        )
    name = f"q{upper.normalize():f}-q{lower.normalize():f}"
    return Measure(name, "gap", (float(upper / 100), float(lower / 100)))


def measure_words(name: str) -> str:
    """Name a measure within a sentence: "variance", or "90-10 gap"."""
    return _WORDS.get(name) or f"{name.replace('q', '')} gap"


def measure_title(name: str) -> str:
    """Name a measure for a table or a figure: "Variance", or "90-10 gap"."""
    words = measure_words(name)
    return words[0].upper() + words[1:]


def _named(texts: list[str]) -> list[str]:
    names = [parse_measure(text).name for text in texts]
    if len(set(names)) < len(names):
        raise ValueError("a measure is listed twice; list each once")
    return names


Measures = Annotated[
    list[str],
    Field(
        max_length=50,
        description="Summaries beside the quantiles: `mean`, `variance`, `gini`, or a gap between "
        "quantiles such as `q90-q10`.",
    ),
    AfterValidator(_named),
    BeforeValidator(lambda given: [given] if isinstance(given, str) else given),
]
