"""Batches of jobs, and the events that say when jobs and batches end."""

from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from quantinfer.api_schemas.jobs import Job, Metadata, Status
from quantinfer.api_schemas.problems import ProblemDocument
from quantinfer.api_schemas.results import Result

BatchStatus = Literal["running", "completed", "cancelled"]
EventType = Literal["job", "batch"]


class BatchRequest(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    jobs: list[Any] = Field(min_length=1, description="One that is at fault fails alone.")
    defaults: dict[str, Any] = Field(
        {}, description="Fields and options for each job that does not give its own."
    )
    metadata: Metadata = {}


class BatchCounts(BaseModel):
    """A batch's jobs by status. One that was deleted since still counts."""

    total: int
    queued: int
    running: int
    succeeded: int
    failed: int
    cancelled: int

    @property
    def ended(self) -> int:
        return self.succeeded + self.failed + self.cancelled


class Batch(BaseModel):
    id: str
    status: BatchStatus = Field(
        description="`completed` once all its jobs have ended, whether or not they succeeded."
    )
    counts: BatchCounts
    metadata: dict[str, str]
    created_at: datetime
    finished_at: datetime | None
    cpu_seconds: float = Field(description="Of the jobs that have ended.")
    gpu_seconds: float

    @property
    def finished(self) -> bool:
        return self.status != "running"


class BatchPage(BaseModel):
    batches: list[Batch] = Field(description="Newest first.")
    next_cursor: str | None = Field(description="Pass as `cursor` for the next page.")


class BatchItem(BaseModel):
    """One line of a batch's results. It has either a `result` or an `error`."""

    custom_id: str | None
    id: str = Field(description="The job's.")
    status: Status
    result: Result | None
    error: ProblemDocument | None


class Event(BaseModel):
    """A job or a batch has ended. Each has exactly one such event."""

    cursor: str = Field(description="Pass as `cursor` for the events after this one.")
    type: EventType
    id: str = Field(description="The job's or the batch's.")
    status: Literal["succeeded", "failed", "cancelled", "completed"]
    at: datetime
    job: Job | None = Field(description="For the type `job`, unless it has been deleted.")
    batch: Batch | None = Field(description="For the type `batch`, unless it has been deleted.")


class EventPage(BaseModel):
    events: list[Event] = Field(description="Oldest first.")
    next_cursor: str = Field(description="Pass as `cursor`, also after an empty page.")
