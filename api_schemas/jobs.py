"""Jobs as the HTTP API takes and shows them."""

import re
from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from quantinfer.api_schemas.problems import ProblemDocument
from quantinfer.api_schemas.results import DetailedFindings, Notice

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
UNFINISHED: tuple[Status, ...] = ("queued", "running")
# How a filter or a column names one key of the metadata, as in `metadata.experiment`.
METADATA_PREFIX = "metadata."
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")
_METADATA_KEY = re.compile(r"[A-Za-z0-9_.-]{1,64}")


def _one_line(text: str) -> str:
    if _CONTROL.search(text):
        raise ValueError("give one line of text, with no control characters")
    return text


def _plain_keys(metadata: dict[str, str]) -> dict[str, str]:
    if not all(map(_METADATA_KEY.fullmatch, metadata)):
        raise ValueError("a key has 1 to 64 ASCII letters, digits, dots, hyphens and underscores")
    return metadata


Name = Annotated[str, Field(min_length=1, max_length=200), AfterValidator(_one_line)]
Metadata = Annotated[
    dict[str, Annotated[str, Field(max_length=500), AfterValidator(_one_line)]],
    Field(max_length=16, description="Up to 16 keys of your own, each with a text."),
    AfterValidator(_plain_keys),
]


class JobOptions(BaseModel):
    """What a submission may give beside the spec. None of it changes a result."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, strict=True)

    custom_id: Name | None = Field(None, description="Your own id for the job.")
    metadata: Metadata = {}
    user: Name | None = Field(
        None, description="Whom the job is for. An owner's users share its workers equally."
    )
    priority: int = Field(
        0, ge=-10, le=10, description="An owner's jobs of a higher priority go first."
    )
    time_limit: float | None = Field(
        None, gt=0, description="The seconds in the state `running` after which the job fails."
    )
    reuse: bool = Field(
        False, description="Take the result of an identical job of yours, if one has succeeded."
    )


class Progress(BaseModel):
    """Units of work: draws, clusters or replications."""

    done: int
    total: int = Field(description="0 until a worker has sized the job.")


class Job(BaseModel):
    id: str
    status: Status
    method: str = Field(description="Empty for an item of a batch that is not a valid spec.")
    spec: dict[str, Any] = Field(description="As submitted, with its seed, without inline data.")
    progress: Progress
    attempts: int = Field(description="How often the job was taken from the queue.")
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    error: ProblemDocument | None = Field(description="Set when the job failed.")
    custom_id: str | None = None
    metadata: dict[str, str] = {}
    user: str | None = None
    priority: int = 0
    time_limit: float | None = None
    batch: str | None = Field(None, description="The id of its batch.")
    reused_from: str | None = Field(None, description="The id of the job whose result it took.")
    cpu_seconds: float = Field(0, description="The CPU time that workers have spent on it.")
    gpu_seconds: float = Field(0, description="The time for which it has held a GPU.")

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


class DryRun(BaseModel):
    """What a job would cost. It has passed the checks of a submission, and was not queued."""

    method: str
    cpu_seconds: float | None = Field(
        description="On one core, estimated by timing a sample of the work. Null if even that "
        "sample took too long."
    )
    memory_bytes: int = Field(description="The most that a worker would hold, by the memory model.")
    checkpoint_bytes: int = Field(description="The most that its checkpoints would take.")
    warnings: list[Notice] = Field(description="Those that need no fit.")
    reusable: str | None = Field(description="The id of a job whose result `reuse` would take.")
