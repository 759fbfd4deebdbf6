"""From cells of text to a typed column."""

import re
import unicodedata
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from quantinfer.api_schemas.datasets import ReadOptions
from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.column import LARGEST_EXACT_INTEGER, Column
from quantinfer.engine.data.messages import count, listing, quote, row_name
from quantinfer.engine.data.readers.arrays import encode, matches
from quantinfer.engine.data.readers.dates import parse_dates
from quantinfer.engine.data.readers.decimal_mark import Cells, may_be_lists
from quantinfer.engine.data.readers.missing import MISSING_AMONG_NUMBERS, markers, split_option
from quantinfer.engine.data.readers.numbers import are_codes_with_e, parse_numbers, plain_numbers

_TRUTH = (
    {"true": 1, "false": 0},
    {"t": 1, "f": 0},
    {"wahr": 1, "falsch": 0},
    {"vrai": 1, "faux": 0},
)
_BLANKS = "\0 \t\r\n\u00a0\u202f\u2009\u200b\ufeff"


def read_cells(name: str, texts: pa.ChunkedArray, options: ReadOptions, typed: bool) -> Cells:
    """Type a column of text as numbers, booleans, dates or words, under each possible decimal mark.

    Text that its file has `typed` as text becomes numbers only if nothing is lost.
    """
    for mark in "" if typed else options.decimal or ".,":
        plain = plain_numbers(texts, mark, bool(options.decimal))
        if plain is not None:
            fractional = (plain != np.floor(plain))[~np.isnan(plain)].any()
            lists = mark == "," and not options.decimal and may_be_lists(texts)
            evidence = mark if fractional else None
            return Cells(name, {mark: Column("number", plain)}, evidence, lists, ungrouped=True)
    codes, levels = _tidy(texts, markers(options, typed))
    gaps = _gaps(levels, options)
    marks = options.decimal or (".," if matches(levels, r"\d[.,]|[.,]\d").any() else ".")
    numbers = {mark: parse_numbers(levels, mark) for mark in marks}
    read = {mark: int((~np.isnan(values)).sum()) for mark, values in numbers.items()}
    best = max(read, key=lambda mark: read[mark])
    if 2 * read[best] <= (~gaps).sum():
        words = _words(name, codes, levels, gaps, options)
        return Cells(name, {best: replace(words, decimal=best)})
    codes, levels = _without(codes, levels, gaps)
    readings = {m: _numeric(name, codes, levels, v[~gaps], m, typed) for m, v in numbers.items()}
    if len(set(read.values())) > 1:
        return Cells(name, {best: readings[best]}, best, best == "," and may_be_lists(levels))
    first, second = numbers[marks[0]][~gaps], numbers[marks[-1]][~gaps]
    differ = np.flatnonzero((first < second) | (first > second))
    if not len(differ):
        digits = readings[best].type == "number" and matches(levels, r"^-?\d+$").all()
        return Cells(name, {best: readings[best]}, ungrouped=bool(digits))
    readings["text"] = Column("text", codes, levels)
    return Cells(name, readings, example=levels[differ[0]].as_py())


def read_category(name: str, codes: np.ndarray, levels: pa.Array, options: ReadOptions) -> Column:
    """Make a category column. A level such as NA is missing only if all the others are numbers."""
    codes, levels = _without(codes, levels, _among(levels, markers(options, typed=True)))
    usual = _among(levels, markers(options))
    if usual.any() and not np.isnan(parse_numbers(levels.filter(~usual), ".")).any():
        codes, levels = _without(codes, levels, usual)
    return Column("category", codes, levels, notice=_kept_markers(name, levels, options))


def _among(levels: pa.Array, texts: list[str]) -> np.ndarray:
    """Flag the levels that are one of `texts`."""
    return pc.is_in(levels, pa.array(texts, levels.type)).to_numpy(zero_copy_only=False)


def _gaps(levels: pa.Array, options: ReadOptions) -> np.ndarray:
    """Flag the levels that mean a missing value if the others are numbers, dates or booleans."""
    gaps = matches(levels, MISSING_AMONG_NUMBERS) | _among(levels, markers(options))
    return gaps & ~_among(levels, split_option(options.not_missing))


def _kept_markers(name: str, levels: pa.Array, options: ReadOptions) -> Notice | None:
    """Warn if a level such as NA was kept as a value."""
    kept = levels.filter(_among(levels, markers(options))).to_pylist()
    message = (
        f"In column {quote(name)} the file stores {listing(kept)} as text, so it is a value. If "
        "it marks a missing one, store it as missing or name it in the reading option `missing`."
    )
    return Notice(code="label_may_mean_missing", message=message) if kept else None


def _tidy(texts: pa.ChunkedArray, missing: list[str]) -> tuple[np.ndarray, pa.Array]:
    """Code the texts, trimmed and in one Unicode form, with -1 for markers of a missing value."""
    codes, levels = encode(texts)
    tidy = pc.utf8_trim(levels, _BLANKS)
    if not pc.all(pc.string_is_ascii(tidy), min_count=0).as_py():
        tidy = pc.replace_substring_regex(tidy, "[\u00a0\u202f\u2009]", " ")
        if matches(tidy, r"\p{Mn}|[０-９]").any():
            tidy = pa.array(map(_normalised, tidy.to_pylist()), levels.type)
    # Excel's guard against losing leading zeros: ="007".
    tidy = pc.replace_substring_regex(tidy, r'^="(.*)"$', r"\1")
    if not tidy.equals(levels):
        recoded, levels = encode(tidy)
        codes = np.append(recoded, -1).astype(np.int32)[codes]
    return _without(codes, levels, _among(levels, missing))


def _normalised(text: str) -> str:
    """Compose accents, and narrow a number that was typed in full-width digits."""
    narrow = unicodedata.normalize("NFKC", text)
    is_wide_number = re.fullmatch(r"[-+－＋.,．，0-9０-９]+", text)
    return narrow if is_wide_number else unicodedata.normalize("NFC", text)


def _without(codes: np.ndarray, levels: pa.Array, gone: np.ndarray) -> tuple[np.ndarray, pa.Array]:
    """Remove the levels that `gone` flags, and make their rows missing."""
    if not gone.any():
        return codes, levels
    recoded = np.append(np.where(gone, -1, np.cumsum(~gone) - 1), -1).astype(np.int32)
    return recoded[codes], levels.filter(~gone)


def _numeric(
    name: str, codes: np.ndarray, levels: pa.Array, numbers: np.ndarray, decimal: str, typed: bool
) -> Column:
    """Return a column of numbers, or of text if numbers would lose a word or merge two ids."""
    text = Column("text", codes, levels, decimal)
    words = np.isnan(numbers)
    if words.any():
        rows = np.flatnonzero(np.append(words, False)[codes])
        message = (
            f"Column {quote(name)} holds numbers, and text in {count(len(rows), 'row')}: "
            f"{row_name(rows[0])} has {quote(levels[codes[rows[0]]].as_py())}. As ids or "
            "categories, each text counts as a value unless the reading option `missing` names it."
        )
        return replace(text, notice=Notice(code="text_among_numbers", message=message))
    long_ids = matches(levels, r"^[-+]?\d+$") & (np.abs(numbers) >= LARGEST_EXACT_INTEGER)
    if long_ids.any() or matches(levels, r"^[-+]?0\d").any():
        return text
    are_codes = are_codes_with_e(levels)
    # Rounding leaves -0.0 beside 0.0.
    ids = np.flatnonzero((numbers != 0) | ~np.signbit(numbers))
    if not typed and not are_codes:
        # Text files spell one whole number in many ways: 7, 7.0 and 7.00.
        ids = np.flatnonzero(numbers != np.floor(numbers))
        ids = ids[matches(levels.take(ids), r"^\d+[.,]\d+$")]
    ids = ids[np.argsort(numbers[ids], kind="stable")]
    twins = np.flatnonzero(numbers[ids[1:]] == numbers[ids[:-1]])
    if len(twins):
        pair = " and ".join(map(quote, levels.take(ids[twins[0] :][:2]).to_pylist()))
        message = f"Column {quote(name)} holds both {pair}: equal as numbers, but apart as ids."
        return replace(text, notice=Notice(code="similar_labels", message=message))
    if are_codes:
        return text
    notice = None
    if matches(levels, "%$").any():
        message = f"Column {quote(name)} holds percentages, which were read as shares: 5% is 0.05."
        notice = Notice(code="percentages_read_as_shares", message=message)
    return Column("number", np.append(numbers, np.nan)[codes], notice=notice)


def _words(
    name: str, codes: np.ndarray, levels: pa.Array, gaps: np.ndarray, options: ReadOptions
) -> Column:
    """Type a column that is not numbers: as booleans, as dates, or else as text."""
    if not len(levels):
        return Column("number", np.full(len(codes), np.nan))
    known, spelled = _without(codes, levels, gaps)
    words = pc.utf8_lower(spelled[:10]).to_pylist()
    for truth in _TRUTH:
        # A column of nothing but F is as likely a sex as a truth value.
        if 0 < len(spelled) < 10 and set(words) <= set(truth) and words not in (["f"], ["t"]):
            return Column("boolean", np.array([*map(truth.get, words), np.nan], float)[known])
    dates = parse_dates(spelled, options)
    if dates is None or np.isnan(dates.values).all():
        return Column("text", codes, levels, notice=_kept_markers(name, levels, options))
    strays = np.flatnonzero(np.append(np.isnan(dates.values), False)[known])
    if len(strays):
        message = (
            f"Column {quote(name)} holds dates, but {row_name(strays[0])} has "
            f"{quote(spelled[known[strays[0]]].as_py())}. Correct it, or name it in the reading "
            "option `missing` if it marks a missing value."
        )
        notice: Notice | None = Notice(code="not_a_date", message=message)
    elif dates.ambiguous:
        message = (
            f"Column {quote(name)} holds dates such as {quote(spelled[0].as_py())}, where the day "
            "or the month may come first. Set the reading option `date_order` to dmy or mdy."
        )
        notice = Notice(code="ambiguous_date", message=message)
    else:
        notice = dates.guess(name, options)
        return Column(
            "date", np.append(dates.values, np.nan)[known], notice=notice, zone=dates.zone
        )

    return Column("text", known, spelled, notice=notice, unreadable=True)
