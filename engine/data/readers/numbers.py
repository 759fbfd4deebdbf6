"""Numbers as people and spreadsheets spell them."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from quantinfer.engine.data.readers.arrays import floats, matches

_SPACES = " \u00a0\u202f\u2009"
_CURRENCY = "[$€£¥₹]"


def parse_numbers(texts: pa.Array, decimal: str) -> np.ndarray:
    """The number that each text spells with this decimal mark, or NaN."""
    mark, other = (r"\.", ",") if decimal == "." else (",", r"\.")
    scale = 1.0
    if matches(texts, r"[−–(%$€£¥₹]|-$").any():
        texts, scale = _undecorated(texts)
    groups = f"[{other}{_SPACES}'’]"
    # Thousands, or the lakhs and crores of India.
    grouped = rf"[1-9]\d{{0,2}}(?:{groups}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    if decimal == ",":
        grouped = grouped.partition("|")[0]
    digits = rf"(?:(?:\d+|{grouped})(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?"
    valid = matches(texts, rf"^[-+]?(?:{digits}|(?i:inf|infinity))$")
    plain = pc.replace_substring_regex(texts.filter(valid), rf"{groups}|^\+", "")
    numbers = np.full(len(texts), np.nan)
    numbers[valid] = floats(pc.replace_substring(plain, ",", "."))
    return numbers / scale


def _undecorated(texts: pa.Array) -> tuple[pa.Array, float]:
    """Remove what a spreadsheet's number formats add, where the whole column agrees on it."""
    gap = f"[{_SPACES}]*"
    texts = pc.replace_substring_regex(texts, "[−–]", "-")
    symbols = pc.extract_regex(texts, f"(?P<symbol>{_CURRENCY})").drop_null().field("symbol")
    if len(symbols.unique()) == 1:
        before, after = rf"^([-+(]?){_CURRENCY}{gap}", rf"{gap}{_CURRENCY}(\)?)$"
        texts = pc.replace_substring_regex(texts, before, r"\1")
        texts = pc.replace_substring_regex(texts, after, r"\1")
    # Accountants write a negative amount in brackets, or with its sign last.
    texts = pc.replace_substring_regex(texts, r"^\((\d[^()]*)\)$", r"-\1")
    texts = pc.replace_substring_regex(texts, r"^(\d[^-]*)-$", r"-\1")
    percent = matches(texts, "%$")
    if percent.any() and (percent | ~matches(texts, "[1-9]")).all():
        return pc.replace_substring_regex(texts, f"{gap}%$", ""), 100.0
    return texts, 1.0
