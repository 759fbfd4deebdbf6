import tracemalloc

import numpy as np
import pytest

from benchmarks.jobs import Size, bootstrap, synthetic_parts
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import table_from_arrays
from quantinfer.engine.inference import spool
from quantinfer.engine.jobs import job
from quantinfer.engine.jobs.registry import footprint_of
from tests.engine.cases import clustered_columns
from tests.engine.released.test_released import assert_holds


@pytest.mark.parametrize(("block", "n_blocks"), [(10**6, 1), (200, 3), (1, 7)])
def test_draws_come_back_by_quantiles_even_if_some_were_left_out(monkeypatch, block, n_blocks):
    monkeypatch.setattr(spool, "BLOCK", block)
    draws = np.random.default_rng(0).normal(size=(17, 7, 3))
    with spool.Spool(20, 7, 3) as held:
        for part in np.split(draws, [5, 5, 6]):
            held.append(part)
        blocks = list(held.blocks())
    assert (len(held), len(blocks)) == (17, n_blocks)
    assert all(np.array_equal(values, draws[:, span]) for span, values in blocks)
    assert sum(values.size for _, values in blocks) == draws.size


def _columns():
    """A dummy so rare that draws run away or lose it, and an outcome that can be tied."""
    data = clustered_columns(24, 8)
    return data | {
        "rare": (np.arange(192) % 64 == 0) * 1.0,
        "tied": np.clip(data["y"], -1, 0).round(),
    }


@pytest.mark.parametrize("method", ["wild_bootstrap", "subsampling"])
@pytest.mark.parametrize(
    "fields",
    [
        {"formula": "y ~ d + x + rare"},
        {"formula": "y ~ d + x", "joint_band": ["d", "x"], "hypothesis": "constant_effect"},
        {"formula": "tied ~ d", "alpha": 0.3},
    ],
)
def test_a_result_is_the_same_from_a_file_as_from_memory(monkeypatch, method, fields):
    spec = parse_spec({"method": method, "cluster": "cluster", "draws": 99, "seed": 0} | fields)
    table = table_from_arrays(_columns())
    whole = job.run(spec, table)
    monkeypatch.setattr(spool, "BLOCK", 700)
    assert_holds(
        *(
            each.model_dump(exclude={"provenance"})
            for each in (job.run(spec, table, step=7), whole)
        ),
        method,
    )


@pytest.mark.parametrize("method", ["wild_bootstrap", "subsampling"])
def test_the_last_step_holds_less_than_one_copy_of_the_draws(monkeypatch, method):
    monkeypatch.setattr(spool, "BLOCK", 2**16)
    size = Size(rows=300, terms=20, draws=10_000, quantiles=30)
    spec, table = bootstrap(size, method)
    prepared = job.prepare(spec, table, Limits())
    parts = synthetic_parts(prepared)
    tracemalloc.start()
    try:
        assert job.finish(prepared, parts, 0.0).details["draws"] == size.draws
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * size.draws * size.quantiles * size.terms
    assert peak < footprint_of(spec, job.validate(spec, table, Limits())).peak
