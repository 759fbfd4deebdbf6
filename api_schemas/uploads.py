"""Uploaded datasets as the HTTP API shows them."""

from datetime import datetime

from pydantic import BaseModel, Field

from quantinfer.api_schemas.datasets import ColumnInfo, Reading
from quantinfer.api_schemas.results import Notice


class Contents(BaseModel):
    """What a file held, and how it was read."""

    n_rows: int
    columns: list[ColumnInfo]
    reading: Reading
    warnings: list[Notice]


class Dataset(Contents):
    id: str = Field(description="A hash of the content as read: a result's `data_hash`.")
    created_at: datetime


class DatasetPage(BaseModel):
    datasets: list[Dataset] = Field(description="In the order of their ids.")
    next_cursor: str | None = Field(description="Pass as `cursor` for the next page.")
