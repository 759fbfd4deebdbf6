"""Runs tasks in worker processes, and keeps each finished one so that a later run resumes."""

import hashlib
import json
import multiprocessing
import sys
import time
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import read_table
from quantinfer.engine.devices import configure_process
from quantinfer.engine.jobs import job


class Run(NamedTuple):
    spec: dict[str, Any]
    data: Path | None
    cache: Path

    @property
    def path(self) -> Path:
        """Named by the spec and the data, but not by the code: after changing that, run afresh."""
        digest = hashlib.sha256(json.dumps(self.spec, sort_keys=True).encode())
        digest.update(self.data.read_bytes() if self.data else b"")
        return self.cache / f"{digest.hexdigest()[:24]}.json"

    @property
    def title(self) -> str:
        return f"{self.spec['process']['name']} {self.spec['grid'][0]} {self.spec['labels'][0]}"

    def execute(self) -> dict[str, Any]:
        started = time.process_time()
        table = None if self.data is None else read_table(self.data, None, Limits())
        details = job.run(parse_spec(self.spec), table).details
        return {"details": details, "seconds": time.process_time() - started}


class Task(Protocol):
    """A study's `Run`, or an independent script."""

    @property
    def path(self) -> Path: ...

    @property
    def title(self) -> str: ...

    def execute(self) -> dict[str, Any]: ...


def outcome(task: Task) -> dict[str, Any] | None:
    """Return the task's `details` and CPU `seconds`, if it has finished."""
    return json.loads(task.path.read_text()) if task.path.exists() else None


def complete(tasks: Iterable[Task], workers: int) -> None:
    pending = {task.path: task for task in tasks}
    configure_process(gpu=False, single_thread=True)
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        futures = {pool.submit(_execute, task): task.title for task in pending.values()}
        for done, future in enumerate(as_completed(futures), 1):
            what = f"{done}/{len(futures)} {futures[future]}"
            print(f"{what}: {future.result():.1f} s", file=sys.stderr)
    finally:
        pool.shutdown(cancel_futures=True)


def _execute(task: Task) -> float:
    result = task.execute()
    task.path.parent.mkdir(parents=True, exist_ok=True)
    # Renamed into place, so that an interruption leaves no half of a result.
    unfinished = task.path.with_suffix(".part")
    unfinished.write_text(json.dumps(result))
    unfinished.replace(task.path)
    return result["seconds"]
