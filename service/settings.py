"""Settings of the service, each set by a QUANTINFER_* environment variable."""

import ipaddress
import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import ByteSize, Field, ValidationError, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits

Role = Literal["all", "api", "dispatcher"]


class Settings(BaseSettings):
    """docs/reference/operations.md describes each of these."""

    model_config = SettingsConfigDict(env_prefix="QUANTINFER_", env_ignore_empty=True, frozen=True)

    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65535)
    role: Role = "all"
    root_path: str = ""
    allow_anonymous: bool = False
    allowed_origins: Annotated[list[str], NoDecode] = []

    data_dir: Path = Path("quantinfer-data")
    database_url: str | None = Field(None, repr=False)
    blob_url: str | None = None
    retention_days: float | None = Field(None, gt=0)
    max_stored_bytes_per_owner: ByteSize | None = Field(None, gt=0)

    ray_address: str | None = None
    workers: int | None = Field(None, ge=1)
    autoscale_gpus: int = Field(0, ge=0)
    autoscale_cpus: int = Field(0, ge=0)
    idle_cpus: int = Field(1, ge=1)
    chunk_seconds: float = Field(1, gt=0)
    intake_processes: int = Field(1, ge=0)
    intake_memory_bytes: ByteSize | None = Field(None, gt=0)

    max_queued_jobs: int = Field(100_000, ge=1)
    max_queued_jobs_per_owner: int = Field(20_000, ge=1)
    max_running_jobs: int = Field(32, ge=1)
    max_batch_jobs: int = Field(1_000, ge=1)
    max_request_bytes: int = Field(256 * 2**20, ge=1)
    max_attempts: int = Field(3, ge=1)
    max_job_seconds: float = Field(7 * 86_400, gt=0)
    lease_seconds: float = Field(20, gt=0)
    shutdown_seconds: float = Field(10, ge=0)

    log_format: Literal["auto", "json", "text"] = "auto"
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    limits: Limits = Field(default_factory=Limits)

    @field_validator("allowed_origins", mode="before")
    @classmethod
    def _split(cls, origins: Any) -> Any:
        if isinstance(origins, str):
            return [origin.rstrip("/") for origin in origins.replace(",", " ").split()]
        return origins

    @field_validator("root_path")
    @classmethod
    def _path_prefix(cls, path: str) -> str:
        path = path.rstrip("/")
        if not re.fullmatch(r"(/[\w.~@-]+)*", path, re.ASCII):
            raise ValueError("Give the path at which the proxy shows the service, as /quantinfer.")
        return path

    @field_validator("data_dir")
    @classmethod
    def _absolute(cls, path: Path) -> Path:
        return path.expanduser().absolute()

    @field_validator("ray_address")
    @classmethod
    def _not_ray_client(cls, address: str | None) -> str | None:
        if address and "://" in address:
            raise ValueError(
                "Ray Client drops all work after a short disconnection. "
                "Run the dispatcher on a node of the cluster and give HOST:PORT of the head."
            )
        return address


def load_settings(**flags: Any) -> Settings:
    """The environment's settings, overridden by the flags that were given."""
    try:
        return Settings(**{name: value for name, value in flags.items() if value is not None})
    except ValidationError as error:
        fault = error.errors()[0]
        name, text = str(fault["loc"][0]), fault["msg"].removeprefix("Value error, ")
        given = flags.get(name) is not None
        source = f"--{name.replace('_', '-')}" if given else f"QUANTINFER_{name.upper()}"
        raise InputError("invalid_setting", f"{source}: {text}", name) from None


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
