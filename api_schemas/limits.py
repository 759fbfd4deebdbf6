"""Limits on the size of data and jobs, each set by a QUANTINFER_* environment variable."""

from pydantic_settings import BaseSettings, SettingsConfigDict


class Limits(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="QUANTINFER_", frozen=True)

    max_upload_bytes: int = 8 * 2**30
    max_quantiles: int = 999
    max_draws: int = 2**24
