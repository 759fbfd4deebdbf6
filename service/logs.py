"""Logs on standard error: JSON for machines, plain text for a terminal."""

import logging
import sys
from contextvars import ContextVar

from pythonjsonlogger.json import JsonFormatter

from quantinfer.service.settings import Settings

# Set by a task that works for one job, and added to all that it logs.
job_id: ContextVar[str | None] = ContextVar("job_id", default=None)


class _TextFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        facts = [
            f"{name}={vars(record)[name]}" for name in ("job_id", "code") if name in vars(record)
        ]
        return " ".join([super().formatMessage(record), *facts])


def _add_job_id(record: logging.LogRecord) -> bool:
    if current := job_id.get():
        vars(record).setdefault("job_id", current)
    return True


def configure(settings: Settings) -> None:
    handler = logging.StreamHandler()
    handler.addFilter(_add_job_id)
    if settings.log_format == "text" or (settings.log_format == "auto" and sys.stderr.isatty()):
        handler.setFormatter(_TextFormatter("%(asctime)s %(levelname)s %(message)s", "%H:%M:%S"))
    else:
        names = {"levelname": "level", "name": "logger"}
        handler.setFormatter(
            JsonFormatter([*names, "message"], rename_fields=names, timestamp=True)
        )
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("quantinfer").setLevel(settings.log_level.upper())
