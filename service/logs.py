"""Logs on standard error: JSON for machines, plain text for a terminal."""

import logging
import sys
from contextvars import ContextVar

from pythonjsonlogger.json import JsonFormatter

from quantinfer.service.settings import Settings

# Set by a task that works for one job, and added to all that it logs.
job_id: ContextVar[str | None] = ContextVar("job_id", default=None)
# Of the request that is being answered, or with which the job came.
request_id: ContextVar[str | None] = ContextVar("request_id", default=None)
# What a terminal shows of a line's fields. None of these is a user's free text.
_SHOWN = ("job_id", "batch_id", "key_id", "request_id", "code")


class _TextFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        facts = [f"{name}={vars(record)[name]}" for name in _SHOWN if vars(record).get(name)]
        return " ".join([super().formatMessage(record), *facts])


def add_ids(record: logging.LogRecord) -> bool:
    for variable in (job_id, request_id):
        if current := variable.get():
            vars(record).setdefault(variable.name, current)
    return True


def configure(settings: Settings) -> None:
    handler = logging.StreamHandler()
    handler.addFilter(add_ids)
    if settings.log_format == "text" or (settings.log_format == "auto" and sys.stderr.isatty()):
        handler.setFormatter(_TextFormatter("%(asctime)s %(levelname)s %(message)s", "%H:%M:%S"))
    else:
        names = {"levelname": "level", "name": "logger"}
        handler.setFormatter(
            JsonFormatter([*names, "message"], rename_fields=names, timestamp=True)
        )
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("quantinfer").setLevel(settings.log_level.upper())
