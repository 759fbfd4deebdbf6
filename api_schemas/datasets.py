"""How a data file is to be read, and how it was."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

ColumnType = Literal["number", "boolean", "date", "text", "category"]
Format = Literal[
    "text", "json", "parquet", "feather", "stata", "spss", "sas", "excel", "rds", "memory"
]


class ReadOptions(BaseModel):
    """Settings for what a file leaves ambiguous. Each is detected when left out."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    delimiter: str | None = Field(
        None, description="What separates columns: one character, `tab` or `space`."
    )
    decimal: Literal[".", ","] | None = Field(
        None, description="The decimal mark. The other mark then separates thousands."
    )
    encoding: str | None = Field(None, description="The text encoding, such as cp1250.")
    header_row: int | None = Field(
        None,
        ge=0,
        le=10**9,
        description="The line or sheet row with the column names, from 1; 0 if there is none.",
    )
    footer_rows: int | None = Field(
        None, ge=0, le=20, description="How many rows at the end are notes or totals; 0 if none."
    )
    missing: str | None = Field(
        None, description="Further markers of a missing value, separated by commas: -99,refused."
    )
    not_missing: str | None = Field(
        None, description="Usual markers that are real values here, separated by commas: NA."
    )
    date_order: Literal["dmy", "mdy"] | None = Field(
        None, description="Whether 01/02/2024 has the day or the month first."
    )
    earliest_year: int | None = Field(
        None,
        ge=1000,
        le=9900,
        description="The earliest year that two digits can stand for; 1930 if left out.",
    )
    sheet: str | None = Field(
        None,
        description="The sheet of a workbook (its name, or 1, 2, ...), the frame of an R "
        "workspace or the file of a zip archive.",
    )


class ColumnInfo(BaseModel):
    """One column, as it was read."""

    name: str
    type: ColumnType
    n_missing: int
    label: str | None = Field(
        None,
        description="The variable's description, if its file has one.",
        exclude_if=lambda label: label is None,
    )


class Reading(BaseModel):
    """How a file was read. Fields that do not apply to its format are null."""

    format: Format
    compression: Literal["gzip", "bzip2", "xz", "zip"] | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    header_row: int | None = None
    sheet: str | None = None
    sheets: list[str] | None = None
