"""From cells of text to a typed column."""

import re
import unicodedata
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from quantinfer.api_schemas.datasets import ReadOptions
from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.column import LARGEST_EXACT_INTEGER, Column
from quantinfer.engine.data.messages import count, quote, row_name
from quantinfer.engine.data.readers.arrays import encode, floats, matches
from quantinfer.engine.data.readers.dates import parse_dates
from quantinfer.engine.data.readers.numbers import parse_numbers

MISSING = (
    *("", ".", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NaT", "NULL", "null"),
    *("#NV", "#N/D", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!", "\\N"),
)
# Among numbers these mark a gap. Among words they may be a category, as "None" often is.
_MISSING_AMONG_NUMBERS = r"^(?i:\.[a-z]|\.\.+|-+|–|—|\?|none|null|nan|n\.?/?a\.?|missing)$"
_TRUTH = (
    {"true": 1, "false": 0},
    {"t": 1, "f": 0},
    {"wahr": 1, "falsch": 0},
    {"vrai": 1, "faux": 0},
)
_BLANKS = "\0 \t\r\n\u00a0\u202f\u2009\u200b\ufeff"
# 1.234 and 12: numbers in which a point could separate thousands.
_POINT_IN_DOUBT = r"^[-+]?(?:[1-9]\d{0,2}\.\d{3}|\d+)$"
_SAMPLE = 1000


def markers(options: ReadOptions) -> list[str]:
    """The texts that mean a missing value in every column."""
    real = split_option(options.not_missing)
    return [text for text in (*MISSING, *split_option(options.missing)) if text not in real]


def split_option(option: str | None) -> list[str]:
    return [text.strip() for text in option.split(",") if text.strip()] if option else []


@dataclass
class Cells:
    """A column of text whose decimal mark may have to be settled by the rest of the file."""

    name: str
    # The column as numbers or as text, by the decimal mark assumed.
    readings: dict[str, Column]
    # The decimal mark that the column itself proves, if it proves one.
    evidence: str | None = None
    example: str = ""

    def settle(self, marks: set[str], delimiter: str | None) -> Column:
        """Choose a reading, given the decimal marks that other columns prove."""
        if len(self.readings) == 1:
            return next(iter(self.readings.values()))
        has_point = "." in self.example
        # Where commas separate columns or nothing does, "1,2" may be a list and proves little.
        if marks == {"."} or (marks == {","} and (delimiter not in (",", None) or not has_point)):
            return self.readings[next(iter(marks))]
        if has_point and "," not in marks and not self._suggests_thousands(delimiter):
            return self.readings["."]
        message = (
            f"Column {quote(self.name)} holds values such as {quote(self.example)}, where the mark "
            "may separate thousands or decimals. Set the reading option `decimal` to '.' or ','."
        )
        notice = Notice(code="ambiguous_number", message=message)
        return replace(self.readings["text"], notice=notice, unreadable=True)

    def _suggests_thousands(self, delimiter: str | None) -> bool:
        if delimiter in (";", ",", None):
            return delimiter == ";"
        # A program that writes 1.200 as a decimal does not also write 950.
        levels = self.readings["text"].levels
        return bool(matches(levels, r"\.\d\d0$").any() and matches(levels, r"^\d+$").any())


def read_cells(name: str, texts: pa.ChunkedArray, options: ReadOptions) -> Cells:
    for mark in options.decimal or ".,":
        pointed = texts if mark == "." else _commas_as_points(texts)
        plain = None if pointed is None else _plain_numbers(pointed)
        if plain is not None and (options.decimal or not _point_in_doubt(pointed)):
            fractional = (plain != np.floor(plain))[~np.isnan(plain)].any()
            evidence = mark if fractional else None
            return Cells(name, {mark: Column("number", plain)}, evidence)
    codes, levels = _tidy(texts, options)
    gaps = matches(levels, _MISSING_AMONG_NUMBERS)
    gaps &= ~_among(levels, split_option(options.not_missing))
    marks = options.decimal or (".," if matches(levels, r"\d[.,]|[.,]\d").any() else ".")
    numbers = {mark: parse_numbers(levels, mark) for mark in marks}
    read = {mark: int((~np.isnan(values)).sum()) for mark, values in numbers.items()}
    best = max(read, key=lambda mark: read[mark])
    if 2 * read[best] <= (~gaps).sum():
        words = _words(name, codes, levels, gaps, options)
        return Cells(name, {best: replace(words, decimal=best)})
    codes, levels = _without(codes, levels, gaps)
    readings = {m: _numeric(name, codes, levels, v[~gaps], m) for m, v in numbers.items()}
    if len(set(read.values())) > 1:
        return Cells(name, {best: readings[best]}, best)
    differ = np.flatnonzero(np.abs(numbers[marks[0]] - numbers[marks[-1]])[~gaps] > 0)
    if not len(differ):
        return Cells(name, {best: readings[best]})
    readings["text"] = Column("text", codes, levels)
    return Cells(name, readings, example=levels[differ[0]].as_py())


def _among(levels: pa.Array, texts: list[str]) -> np.ndarray:
    return pc.is_in(levels, pa.array(texts, levels.type)).to_numpy(zero_copy_only=False)


def _commas_as_points(texts: pa.ChunkedArray) -> pa.ChunkedArray | None:
    if (
        not matches(texts[:_SAMPLE], r"\d,\d").any()
        or pc.any(pc.match_substring(texts, ".")).as_py()
    ):
        return None
    return pc.replace_substring(texts, ",", ".")


def _plain_numbers(texts: pa.ChunkedArray) -> np.ndarray | None:
    """The quick way, for a column that programs wrote: numbers that lose nothing as floats."""
    try:
        values = floats(texts)
    except pa.ArrowInvalid:
        return None
    if any(map(_has_leading_zero, texts.chunks)):
        return None
    if np.fmax.reduce(np.abs(values), initial=0) >= LARGEST_EXACT_INTEGER:
        return None
    return None if _spellings_collide(texts, values) else values


def _has_leading_zero(texts: pa.Array) -> bool:
    """Look for 007 in the array's own buffers, at a tenth of the cost of a regular expression."""
    _, offsets, data = texts.buffers()
    if data is None or not data.size:
        return False
    width = np.int64 if pa.types.is_large_string(texts.type) else np.int32
    bounds = np.frombuffer(offsets, width, texts.offset + len(texts) + 1)[texts.offset :]
    starts: np.ndarray = bounds[:-1][np.diff(bounds) > 1]
    characters = np.frombuffer(data, np.uint8)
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
    present = texts.drop_null()
    return bool(
        matches(present[:_SAMPLE], _POINT_IN_DOUBT).all()
        and pc.any(pc.match_substring(present, ".")).as_py()
        and matches(present, _POINT_IN_DOUBT).all()
    )


def _tidy(texts: pa.ChunkedArray, options: ReadOptions) -> tuple[np.ndarray, pa.Array]:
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
    return _without(codes, levels, _among(levels, markers(options)))


def _normalised(text: str) -> str:
    """Compose accents, and narrow a number that was typed in full-width digits."""
    narrow = unicodedata.normalize("NFKC", text)
    is_wide_number = re.fullmatch(r"[-+－＋.,．，0-9０-９]+", text)
    return narrow if is_wide_number else unicodedata.normalize("NFC", text)


def _without(codes: np.ndarray, levels: pa.Array, gone: np.ndarray) -> tuple[np.ndarray, pa.Array]:
    if not gone.any():
        return codes, levels
    recoded = np.append(np.where(gone, -1, np.cumsum(~gone) - 1), -1).astype(np.int32)
    return recoded[codes], levels.filter(~gone)


def _numeric(
    name: str, codes: np.ndarray, levels: pa.Array, numbers: np.ndarray, decimal: str
) -> Column:
    """Numbers, unless that would lose a word or the difference between two ids."""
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
    long_ids = matches(levels, r"^\d+$") & (numbers >= LARGEST_EXACT_INTEGER)
    if long_ids.any() or matches(levels, r"^0\d").any():
        return text
    fractions = np.flatnonzero(numbers != np.floor(numbers))
    fractions = fractions[matches(levels.take(fractions), r"^\d+[.,]\d+$")]
    fractions = fractions[np.argsort(numbers[fractions], kind="stable")]
    twins = np.flatnonzero(np.diff(numbers[fractions]) == 0)
    if len(twins):
        pair = " and ".join(map(quote, levels.take(fractions[twins[0] :][:2]).to_pylist()))
        message = f"Column {quote(name)} holds both {pair}: equal as numbers, but apart as ids."
        return replace(text, notice=Notice(code="similar_labels", message=message))
    notice = None
    if matches(levels, "%$").any():
        message = f"Column {quote(name)} holds percentages, which were read as shares: 5% is 0.05."
        notice = Notice(code="percentages_read_as_shares", message=message)
    return Column("number", np.append(numbers, np.nan)[codes], notice=notice)


def _words(
    name: str, codes: np.ndarray, levels: pa.Array, gaps: np.ndarray, options: ReadOptions
) -> Column:
    """Booleans, dates or text."""
    if not len(levels):
        return Column("number", np.full(len(codes), np.nan))
    known, spelled = _without(codes, levels, gaps)
    words = pc.utf8_lower(spelled[:10]).to_pylist()
    for truth in _TRUTH:
        # A column of nothing but F is as likely a sex as a truth value.
        if 0 < len(spelled) < 10 and set(words) <= set(truth) and words not in (["f"], ["t"]):
            return Column("boolean", np.array([*map(truth.get, words), np.nan], float)[known])
    text = Column("text", codes, levels)
    dates = parse_dates(spelled, options.date_order)
    if dates is None or np.isnan(dates.values).all():
        return text
    strays = np.flatnonzero(np.append(np.isnan(dates.values), False)[known])
    if len(strays):
        code = "not_a_date"
        message = (
            f"Column {quote(name)} holds dates, but {row_name(strays[0])} has "
            f"{quote(spelled[known[strays[0]]].as_py())}. Correct it, or name it in the reading "
            "option `missing` if it marks a missing value."
        )
    elif dates.ambiguous:
        code = "ambiguous_date"
        message = (
            f"Column {quote(name)} holds dates such as {quote(spelled[0].as_py())}, where the day "
            "or the month may come first. Set the reading option `date_order` to dmy or mdy."
        )
    else:
        return Column("date", np.append(dates.values, np.nan)[known])
    notice = Notice(code=code, message=message)
    return Column("text", known, spelled, notice=notice, unreadable=True)
