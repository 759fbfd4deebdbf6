"""Turns the arguments of `run`, `advise` and the client into a spec's fields and a table."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel, ValidationError

from quantinfer.api_schemas.datasets import ReadOptions
from quantinfer.api_schemas.errors import InputError, first_fault
from quantinfer.api_schemas.limits import Limits

if TYPE_CHECKING:
    from quantinfer.engine.data import Table

Fields = Mapping[str, Any]


def spec_fields(spec: Fields | None, fields: Fields) -> dict[str, Any]:
    """Lay keyword arguments over a spec. NumPy's numbers and arrays become plain ones."""
    if not isinstance(spec, Mapping | BaseModel | None):
        message = 'A spec is a dict. Give a formula by name: formula="y ~ d".'
        raise InputError("invalid_spec", message, "spec")
    merged = plain(spec or {}) | plain(fields)
    return {name: value for name, value in merged.items() if value is not None}


def plain(value: Any) -> Any:
    """Return a value with only dicts, lists and Python's own numbers in it."""
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json", exclude_none=True)
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def read_options(fields: Fields | None) -> ReadOptions:
    try:
        return ReadOptions.model_validate(fields or {})
    except ValidationError as error:
        raise first_fault(error, "invalid_option") from None


def existing_file(path: str | PathLike[str]) -> Path:
    found = Path(path).expanduser()
    if not found.is_file():
        raise InputError("file_not_found", f"There is no file {path}. Check its name and folder.")
    return found


def as_table(data: Any, options: ReadOptions, limits: Limits) -> "Table":
    """Read a path, a pandas or Polars frame, or a dict of columns."""
    from quantinfer.engine import data as tables

    if isinstance(data, str | PathLike):
        return tables.read_table(existing_file(data), options, limits)
    if isinstance(data, Mapping):
        columns = {
            name: column.tolist() if hasattr(column, "tolist") else column
            for name, column in data.items()
        }
        return tables.table_from_columns(columns, limits, options)
    return tables.table_from_frame(data, limits, options)
