"""Jobs as the HTTP API shows them."""

from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, Field

from quantinfer.api_schemas.problems import ProblemDocument
from quantinfer.api_schemas.results import DetailedFindings

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
UNFINISHED: tuple[Status, ...] = ("queued", "running")


class Progress(BaseModel):
    """Units of work: draws, clusters or replications."""

    done: int
    total: int = Field(description="0 until a worker has sized the job.")


class Job(BaseModel):
    id: str
    status: Status
    method: str
    spec: dict[str, Any] = Field(description="As submitted, with its seed, without inline data.")
    progress: Progress
    attempts: int = Field(description="How often the job was taken from the queue.")
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    error: ProblemDocument | None = Field(description="Set when the job failed.")

    @property
    def finished(self) -> bool:
        return self.status not in UNFINISHED


class JobBatch(BaseModel):
    jobs: list[Job] = Field(description="In the order of submission.")


class JobPage(BaseModel):
    jobs: list[Job] = Field(description="Newest first.")
    next_cursor: str | None = Field(description="Pass as `cursor` for the next page.")


class PartialResult(DetailedFindings):
    """A simulation's findings from the replications that have finished so far."""

    status: Status
    progress: Progress
