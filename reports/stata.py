"""A tidy table as a Stata dataset, which Stata 14 and later open."""

import io
import json
import re
import warnings
from typing import Any

from quantinfer.reports.reading import Row

# Stata's limits on the characters of a name and of a label.
_LONGEST_NAME, _LONGEST_LABEL = 32, 80
_RESERVED = r"byte|double|float|if|in|int|long|str\d+|strL|using|with"
_LABELS = {
    "term": "Term",
    "quantile": "Quantile",
    "estimate": "Estimate",
    "std_error": "Standard error",
    "ci_lower": "Pointwise confidence interval, lower end",
    "ci_upper": "Pointwise confidence interval, upper end",
    "band_lower": "Uniform confidence band, lower end",
    "band_upper": "Uniform confidence band, upper end",
    "hypothesis": "Null hypothesis",
    "p_value": "p-value",
    "reject": "1 if p_value <= alpha",
    "caution": "Why the p-values and intervals are in doubt",
}
# Columns of text, which stay so when every value is missing, so that files can be appended.
_TEXTS = ("term", "outcome", "subgroup", "measure", "control", "hypothesis")


def dataset(rows: list[Row], title: str) -> bytes:
    """Return a .dta file of rows. Numbers are doubles, and true and false are 1 and 0.

    A column whose name Stata would refuse is renamed, and keeps that name as its label.
    """
    import pandas as pd

    names = list(dict.fromkeys(name for row in rows for name in row))
    allowed = _variable_names(names)
    frame = pd.DataFrame(
        {allowed[name]: _column(name, [row.get(name) for row in rows]) for name in names}
    )
    labels = {allowed[name]: _LABELS.get(name, name)[:_LONGEST_LABEL] for name in names}
    file = io.BytesIO()
    with warnings.catch_warnings():
        # pandas also renames the words that Mata reserves. The label keeps the name.
        warnings.simplefilter("ignore", pd.errors.InvalidColumnName)
        frame.to_stata(
            file,
            write_index=False,
            version=118,
            data_label=title[:_LONGEST_LABEL],
            variable_labels=labels,
        )
    return file.getvalue()


def _column(name: str, values: list[Any]) -> Any:
    """Return doubles if every value is a number, and otherwise text, where "" is missing."""
    import numpy as np

    given = [value for value in values if value is not None]
    if all(isinstance(value, int | float) for value in given) and (given or name not in _TEXTS):
        return np.array(values, float)
    return np.array([_text(value) for value in values], object)


def _text(value: Any) -> str:
    if value is None:
        return ""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _variable_names(names: list[str]) -> dict[str, str]:
    """Map each name to a distinct one of letters, digits and underscores."""
    allowed: dict[str, str] = {}
    for position, name in enumerate(names, 1):
        word = re.sub(r"\W", "_", name)
        if not word[:1].isalpha() or re.fullmatch(_RESERVED, word):
            word = f"v_{word}"
        word = word[:_LONGEST_NAME]
        if word != name and (word in names or word in allowed.values()):
            word = f"{word[: _LONGEST_NAME - 6]}_{position}"
        allowed[name] = word
    return allowed
