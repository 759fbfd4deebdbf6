"""What owners have used, and what an administrator sees: everybody's jobs, and the keys."""

from datetime import date, datetime
from typing import Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from quantinfer.api_schemas.jobs import Job, Name


class UsageRow(BaseModel):
    """The jobs of one user that ended on one day, in UTC. Deleting them changes nothing here."""

    owner: str
    day: date
    user: str | None
    jobs: int
    cpu_seconds: float
    gpu_seconds: float
    stored_bytes: int = Field(description="Of the results, replications and draws that they left.")


class OwnerUsage(BaseModel):
    """The sums of an owner's rows, and what it stores now."""

    owner: str
    jobs: int
    cpu_seconds: float
    gpu_seconds: float
    stored_bytes: int = Field(description="All that counts toward its quota now.")


class Usage(BaseModel):
    rows: list[UsageRow] = Field(description="By owner, day and user.")
    owners: list[OwnerUsage]
    quota_bytes: int | None = Field(description="The most that each owner may store.")


class OwnedJob(Job):
    owner: str
    key_id: str | None = Field(description="Of the key with which it was submitted.")


class OwnedJobPage(BaseModel):
    jobs: list[OwnedJob] = Field(description="Newest first.")
    next_cursor: str | None = Field(description="Pass as `cursor` for the next page.")


class KeyRequest(BaseModel):
    model_config = ConfigDict(extra="forbid")

    owner: Name = Field(description="Keys with one owner share jobs and datasets.")
    admin: bool = Field(False, strict=True, description="Whether it opens /v1/admin.")
    expires_at: AwareDatetime | None = Field(None, description="By default, never.")


class Key(BaseModel):
    id: str
    owner: str
    admin: bool
    state: Literal["active", "expired", "revoked"]
    created_at: datetime
    expires_at: datetime | None
    revoked_at: datetime | None


class NewKey(Key):
    secret: str = Field(description="What to send as the key. It is shown only this once.")


class KeyList(BaseModel):
    keys: list[Key] = Field(description="Oldest first.")
