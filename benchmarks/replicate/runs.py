"""Runs studies in worker processes, and keeps each finished one so that a later run resumes."""

import hashlib
import json
import multiprocessing
import sys
import time
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any, NamedTuple

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine import job
from quantinfer.engine.data import read_table
from quantinfer.engine.devices import configure_process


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

    def outcome(self) -> dict[str, Any] | None:
        """Return the result's `details` and the CPU `seconds`, if the run has finished."""
        return json.loads(self.path.read_text()) if self.path.exists() else None


def complete(runs: Iterable[Run], workers: int, fresh: bool) -> None:
    pending = {run.path: run for run in runs if fresh or not run.path.exists()}
    configure_process(gpu=False, single_thread=True)
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        futures = {pool.submit(_execute, run): run.spec for run in pending.values()}
        for done, future in enumerate(as_completed(futures), 1):
            spec = futures[future]
            what = f"{spec['process']['name']} {spec['grid'][0]} {spec['labels'][0]}"
            print(f"{done}/{len(futures)} {what}: {future.result():.1f} s", file=sys.stderr)
    finally:
        pool.shutdown(cancel_futures=True)


def _execute(run: Run) -> float:
    started = time.process_time()
    table = None if run.data is None else read_table(run.data, None, Limits())
    details = job.run(parse_spec(run.spec), table).details
    seconds = time.process_time() - started
    run.cache.mkdir(parents=True, exist_ok=True)
    # Renamed into place, so that an interruption leaves no half of a result.
    unfinished = run.path.with_suffix(".part")
    unfinished.write_text(json.dumps({"details": details, "seconds": seconds}))
    unfinished.replace(run.path)
    return seconds
