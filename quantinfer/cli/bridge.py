"""`quantinfer bridge FOLDER`: the engine as a child process of the R package.

It lasts as long as R does, so that only the first job waits for the imports. For each line on its
standard input it reads FOLDER/request.json, {"call": NAME, "arguments": {...}}, and writes
FOLDER/reply.json, {"value": ...} or {"error": {"code", "message", "field"}}. Data files are named
within FOLDER. Meanwhile it prints events, as lines of JSON: {"done", "total"} for progress, {"log"}
for a warning of the process, and at last {"replied": true}.
"""

import json
import logging
import os
import signal
import sys
import traceback
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import IO, Any

from pydantic_core import to_json

from quantinfer.api_schemas.errors import InputError
from quantinfer.arguments import Fields
from quantinfer.engine.devices import configure_process
from quantinfer.reports import files
from quantinfer.reports.presentation import Presentation
from quantinfer.results import Result


class Bridge(logging.Handler):
    """Answers the requests in one folder. Results travel as the text of their JSON."""

    def __init__(self, folder: Path, events: IO[str]) -> None:
        super().__init__(logging.WARNING)
        self._folder, self._events = folder, events

    def answer(self) -> None:
        """Reply to the request that is waiting."""
        reply: dict[str, Any]
        try:
            request = json.loads((self._folder / "request.json").read_bytes())
            call: Callable[..., Any] = getattr(self, f"call_{request['call']}")
            reply = {"value": call(**request["arguments"])}
        except InputError as error:
            reply = {"error": {"code": error.code, "message": error.message, "field": error.field}}
        except Exception:
            message = f"A fault in quantinfer itself.\n{traceback.format_exc()}"
            reply = {"error": {"code": "internal_error", "message": message}}
        (self._folder / "reply.json").write_bytes(to_json(reply, inf_nan_mode="null"))
        self._tell(replied=True)

    def emit(self, record: logging.LogRecord) -> None:
        self._tell(log=record.getMessage())

    def call_describe(self) -> dict[str, str]:
        return {"version": version("quantinfer"), "python": sys.executable}

    def call_run(
        self, spec: Fields, data: str | None = None, threads: int | None = None
    ) -> dict[str, Any]:
        from quantinfer import local

        result = local.run(
            self._path(data),
            spec,
            threads=threads,
            progress=lambda done, total: self._tell(done=done, total=total),
        )
        return _with_report(result)

    def call_advise(self, spec: Fields, data: str) -> str:
        from quantinfer import local

        return local.advise(self._path(data), **spec).model_dump_json()

    def call_predict(self, result: str, data: str, rearrange: bool) -> list[list[float]]:
        """Return a column of predictions for each quantile."""
        frame = Result.model_validate_json(result).predict(self._path(data), rearrange=rearrange)
        return list(frame.to_numpy().T.tolist())

    def call_render(
        self,
        result: str,
        format: str,
        table: str | None = None,
        figure: str | None = None,
        terms: list[str] | None = None,
    ) -> str:
        """Write a result as a table, a figure or the report, and return the name of the file."""
        options = Presentation.of({"terms": terms})
        content = files.as_bytes(Result.model_validate_json(result), format, table, figure, options)
        (self._folder / "rendered").write_bytes(content)
        return "rendered"

    def call_merge(self, results: list[str]) -> dict[str, Any]:
        from quantinfer.studies import merge

        return _with_report(merge(map(Result.model_validate_json, results)))

    def _path(self, name: str | None) -> Path | None:
        return None if name is None else self._folder / name

    def _tell(self, **event: Any) -> None:
        # One write, since chunks may end in several threads at once.
        self._events.write(json.dumps(event) + "\n")
        self._events.flush()


def _with_report(result: Result) -> dict[str, Any]:
    """Return what a server's routes /result, /report and /draws or /replications would."""
    kept = result.kept_table()
    return {
        "result": result.model_dump_json(),
        "report": files.as_text(result, "text"),
        "kept": None if kept is None else [kept.to_pydict()],
    }


def bridge(folder: Path) -> None:
    """Answer the R package's requests in FOLDER, until standard input ends. R starts it itself."""
    # Ctrl-C is for R, which ends this process if a job is running.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    configure_process(single_thread=True)
    with os.fdopen(os.dup(1), "w", encoding="ascii", newline="\n") as events:
        # What a library prints must not pass for an event.
        os.dup2(2, 1)
        handler = Bridge(folder, events)
        logging.getLogger("quantinfer").addHandler(handler)
        while sys.stdin.buffer.readline():
            handler.answer()
