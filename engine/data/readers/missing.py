"""The texts that stand for a missing value."""

from quantinfer.api_schemas.datasets import ReadOptions

MISSING = (
    *("", ".", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NaT", "NULL", "null"),
    *("#NV", "#N/D", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!", "\\N"),
)
# Among numbers these mark a gap. Among words they may be a category, as "None" often is.
MISSING_AMONG_NUMBERS = r"^(?i:\.[a-z]|\.\.+|-+|–|—|\?|none|null|nan|n\.?/?a\.?|missing)$"


def markers(options: ReadOptions, typed: bool = False) -> list[str]:
    """The texts that mean a missing value in every column.

    A format that types its columns has a missing value of its own, so there NA may be Namibia.
    """
    usual, real = ("",) if typed else MISSING, split_option(options.not_missing)
    return [text for text in (*usual, *split_option(options.missing)) if text not in real]


def split_option(option: str | None) -> list[str]:
    """Split a reading option at its commas."""
    return [text.strip() for text in option.split(",") if text.strip()] if option else []
