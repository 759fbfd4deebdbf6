"""Limits on the size of data and jobs, each set by a QUANTINFER_* environment variable."""

import os
from functools import lru_cache

from pydantic import NonNegativeFloat, PositiveInt
from pydantic_settings import BaseSettings, SettingsConfigDict

from quantinfer.api_schemas.errors import InputError


class Limits(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="QUANTINFER_", frozen=True)

    max_upload_bytes: PositiveInt = 8 * 2**30
    max_decompressed_bytes: PositiveInt = 8 * 2**30
    max_rows: PositiveInt = 100_000_000
    max_columns: PositiveInt = 32_767
    # Rows times columns, of a table or of a design matrix. A cell takes 8 bytes.
    max_cells: PositiveInt = 1_000_000_000
    max_formula_length: PositiveInt = 20_000
    max_terms: PositiveInt = 2_000
    max_quantiles: PositiveInt = 999
    # Outcomes times subgroups.
    max_members: PositiveInt = 10_000
    # An event study's cohorts times the periods in which each is compared.
    max_comparisons: PositiveInt = 20_000
    max_prediction_points: PositiveInt = 1_000
    max_draws: PositiveInt = 2**24
    # A study's cells times its replications, and the rows of one simulated dataset.
    max_replications: PositiveInt = 10_000_000
    max_simulated_rows: PositiveInt = 10_000_000
    # What a method's model says that one job needs. Unset, the memory is that of this machine.
    max_job_memory_bytes: PositiveInt | None = None
    max_checkpoint_bytes: PositiveInt = 16 * 2**30
    # `check: "auto"` checks a test's level if the cost model gives one core no longer than this.
    max_auto_check_seconds: NonNegativeFloat = 5.0

    def enforce(self, name: str, count: int, what: str, field: str | None = None) -> None:
        """Refuse a `count` above the limit `name`. `what` reads "The file has {} rows"."""
        limit = getattr(self, name)
        if count > limit:
            message = (
                f"{what.format(f'{count:,}')}, more than the limit of {limit:,}. "
                f"Make it smaller, or raise QUANTINFER_{name.upper()}."
            )
            raise InputError("limit_exceeded", message, field)

    def enforce_shape(self, n_rows: int, n_columns: int) -> None:
        """Refuse a table that is, or has already grown, too large."""
        self.enforce("max_columns", n_columns, "The data have at least {} columns")
        self.enforce("max_rows", n_rows, "The data have at least {} rows")
        self.enforce("max_cells", n_rows * n_columns, "The data have at least {} cells")


def current_limits() -> Limits:
    """`Limits()`, read again only when its variables change: that takes as long as a small job."""
    names = [name for name in os.environ if name.upper().startswith("QUANTINFER_MAX_")]
    return _limits_under(tuple((name, os.environ[name]) for name in names))


@lru_cache(maxsize=1)
def _limits_under(variables: tuple[tuple[str, str], ...]) -> Limits:
    return Limits()
