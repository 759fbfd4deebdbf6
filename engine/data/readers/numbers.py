"""Numbers as people and spreadsheets spell them."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from quantinfer.engine.data.column import LARGEST_EXACT_INTEGER
from quantinfer.engine.data.readers.arrays import floats, matches

_SPACES = " \u00a0\u202f\u2009"
_CURRENCY = "[$€£¥₹]"
# 1.234 and 12: numbers in which a point could separate thousands.
_POINT_IN_DOUBT = r"^[-+]?(?:[1-9]\d{0,2}\.\d{3}|\d+)$"
_SAMPLE = 1000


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
    """Strip currency signs, accountants' brackets and percent signs that a whole column agrees on.

    Returns the texts, and what to divide them by: 100 for percentages.
    """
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


def plain_numbers(texts: pa.ChunkedArray, mark: str, is_given: bool) -> np.ndarray | None:
    """Parse a column of plain numbers quickly; None if it may hold ids, words or another mark.

    `is_given` says that the user named the decimal `mark`.
    """
    if mark == ",":
        if not matches(texts[:_SAMPLE], r"\d,\d").any() or _holds(texts, "."):
            return None
        texts = pc.replace_substring(texts, ",", ".")
    try:
        values = floats(texts)
    except pa.ArrowInvalid:
        return None
    if np.fmax.reduce(np.abs(values), initial=0) >= LARGEST_EXACT_INTEGER:
        return None
    if any(map(_has_leading_zero, texts.chunks)) or are_codes_with_e(texts):
        return None
    if _spellings_collide(texts, values) or (not is_given and _point_in_doubt(texts)):
        return None
    return values


def are_codes_with_e(texts: pa.Array | pa.ChunkedArray) -> bool:
    """Whether these are ids such as 1E2 and 10E1. Programs write an exponent with a sign."""
    return _holds(texts, "e", "E") and _all_match(texts, r"^\d+(?:[eE]\d+)?$")


def _holds(texts: pa.Array | pa.ChunkedArray, *characters: str) -> bool:
    """Whether any text holds one of the characters. The raw buffers are searched first,
    for speed.
    """
    for chunk in getattr(texts, "chunks", [texts]):
        data = bytes(chunk.buffers()[2] or b"")
        for character in characters:
            if character.encode() in data and pc.any(pc.match_substring(chunk, character)).as_py():
                return True
    return False


def _all_match(texts: pa.Array | pa.ChunkedArray, pattern: str) -> bool:
    """Whether every text matches a pattern. The first few are tried first, for speed."""
    return all(matches(part.drop_null(), pattern).all() for part in (texts[:_SAMPLE], texts))


def _has_leading_zero(texts: pa.Array) -> bool:
    """Whether any text begins as 007 or -007 does, judged from the array's raw buffers."""
    _, offsets, data = texts.buffers()
    if data is None or not data.size:
        return False
    width = np.int64 if pa.types.is_large_string(texts.type) else np.int32
    bounds: np.ndarray = np.frombuffer(offsets, width, texts.offset + len(texts) + 1)
    bounds = bounds[texts.offset :]
    characters = np.frombuffer(data, np.uint8)
    # Both signs come before the digits in ASCII, and before the point.
    starts = bounds[:-1] + (characters.take(bounds[:-1], mode="clip") < ord("."))
    starts = starts[bounds[1:] - starts > 1]
    second = characters[starts[characters[starts] == ord("0")] + 1]
    return bool(((second >= ord("0")) & (second <= ord("9"))).any())


def _spellings_collide(texts: pa.ChunkedArray, values: np.ndarray) -> bool:
    """Whether ids such as 3.1 and 3.10, class 1 and class 10 of school 3, would become one."""
    ends_in_zero = pc.ends_with(texts, "0").fill_null(False).to_numpy()
    suspects = ends_in_zero & (values != np.floor(values))
    if not suspects.any():
        return False
    # A fixed number of decimals gives many final zeros and no collisions.
    lengths = pc.binary_length(texts).fill_null(0).to_numpy()
    spelled, first = np.unique(values[suspects], return_index=True)
    nearest = np.searchsorted(spelled, values).clip(max=len(spelled) - 1)
    return bool(
        ((spelled[nearest] == values) & (lengths[suspects][first][nearest] != lengths)).any()
    )


def _point_in_doubt(texts: pa.ChunkedArray) -> bool:
    """Whether every point in a column could be separating thousands, as in 1.234."""
    return _holds(texts, ".") and _all_match(texts, _POINT_IN_DOUBT)
