"""The clock here moves only by the work that is done, so that an estimate has one right value."""

from types import SimpleNamespace

import numpy as np
import pytest

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import table_from_arrays
from quantinfer.engine.jobs import job
from quantinfer.engine.jobs.protocol import Work
from quantinfer.workers import trial

ROWS = 40_000


@pytest.mark.parametrize("n_cells", [0, 5 * trial._MOST_CELLS])
def test_a_long_job_is_estimated_from_a_sample_without_its_first_imports(monkeypatch, n_cells):
    clock = SimpleNamespace(now=0.0, imports=1.0)
    clock.process_time = lambda: clock.now

    def prepare(spec, table, limits):
        clock.now += 0.5 * table.data["y"].values.size / ROWS + clock.imports
        clock.imports = 0
        return SimpleNamespace(work=Work(10_000, 100), most_units=10**6, rows=table.n_rows)

    def chunk(prepared, start, stop):
        assert 0 <= start < stop <= 10_000
        clock.now += 0.01 * (stop - start) * prepared.rows / ROWS

    monkeypatch.setattr(trial, "time", clock)
    monkeypatch.setattr(job, "prepare", prepare)
    monkeypatch.setattr(job, "chunk", chunk)
    spec = parse_spec({"method": "fit", "formula": "y ~ 1"})
    table = table_from_arrays({"y": np.arange(float(ROWS))})
    assert trial.cpu_seconds(spec, table, Limits(), n_cells) == pytest.approx(100.5)
    assert clock.now < (2 if n_cells else 4)
