"""Jobs that could not finish are refused, and chunks fit in memory."""

import numpy as np
import pytest

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import table_from_arrays
from quantinfer.engine.jobs import job
from quantinfer.engine.jobs.footprint import IDLE_BYTES
from quantinfer.engine.jobs.registry import footprint_of

GIB = 2**30
PERCENTILES = [k / 100 for k in range(1, 100)]


def regression(rows, terms):
    values = np.random.default_rng(0).normal(size=(terms, rows))
    names = ["y", *(f"x{k}" for k in range(1, terms))]
    columns = dict(zip(names, values, strict=True)) | {"g": np.arange(rows) % 40}
    return table_from_arrays(columns), "y ~ " + " + ".join(names[1:])


def refusal(fields, table, **limits):
    with pytest.raises(InputError) as refused:
        job.validate(parse_spec(fields), table, Limits(**limits))
    assert refused.value.code == "limit_exceeded"
    return refused.value


@pytest.mark.parametrize("method", ["wild_bootstrap", "subsampling"])
def test_a_million_draws_of_a_large_process_are_refused_whatever_the_memory(method):
    table, formula = regression(2000, 50)
    fields = {"method": method, "formula": formula, "quantiles": PERCENTILES, "draws": 10**6}
    error = refusal(fields, table, max_job_memory_bytes=1024 * GIB)
    assert error.field == "draws"
    assert "fewer draws" in error.message
    assert "QUANTINFER_MAX_CHECKPOINT_BYTES" in error.message


@pytest.mark.parametrize("method", ["wild_bootstrap", "subsampling"])
def test_a_tenth_of_those_draws_are_accepted_by_a_small_worker(method):
    table, formula = regression(2000, 50)
    fields = {"method": method, "formula": formula, "quantiles": PERCENTILES, "draws": 10**5}
    job.validate(parse_spec(fields), table, Limits(max_job_memory_bytes=2 * GIB))


def test_a_bootstrap_of_single_rows_is_modelled_under_a_gibibyte():
    table, formula = regression(20_000, 2)
    spec = parse_spec({"method": "wild_bootstrap", "formula": formula, "draws": 9999})
    assert IDLE_BYTES + footprint_of(spec, job.validate(spec, table, Limits())).peak < GIB


@pytest.mark.parametrize(
    ("fields", "field", "remedy"),
    [
        ({"method": "placebo", "treatment": "g < 20", "draws": 10**6}, "draws", "`intervals`"),
        ({"method": "crk", "treatment": "g < 20", "matchings": 10**4}, "matchings", "matchings"),
    ],
)
def test_a_refusal_names_what_takes_the_memory(fields, field, remedy):
    table, formula = regression(2000, 2)
    fields = fields | {"formula": formula, "cluster": "g", "quantiles": PERCENTILES}
    error = refusal(fields, table, max_job_memory_bytes=GIB)
    assert error.field == field
    assert remedy in error.message
    assert "QUANTINFER_MAX_JOB_MEMORY_BYTES" in error.message


def test_the_memory_is_the_machines_unless_it_is_set(monkeypatch):
    monkeypatch.setattr("quantinfer.engine.machine.usable_memory", lambda: GIB)
    table, formula = regression(200, 2)
    fields = {"method": "wild_bootstrap", "formula": formula, "draws": 10**7}
    assert "the limit is 1.0 GiB" in refusal(fields, table).message
    job.validate(parse_spec(fields), table, Limits(max_job_memory_bytes=64 * GIB))


def test_a_study_is_refused_for_its_own_checkpoints():
    method = {"method": "fit", "formula": "y ~ d", "quantiles": PERCENTILES}
    fields = {"method": "simulation", "process": {"name": "clustered"}, "methods": [method]}
    assert refusal(fields | {"replications": 10**7}, None).field == "replications"


def test_chunks_are_no_longer_than_memory_allows(monkeypatch):
    monkeypatch.setattr("quantinfer.engine.jobs.footprint.CHUNK_BYTES", 1000)
    table, _ = regression(200, 2)
    spec = parse_spec({"method": "permutation", "formula": "y ~ I(g < 20)", "draws": 99})
    seen = []
    job.run(spec, table, progress=lambda done, total: seen.append(done))
    assert seen == [0, 25, 50, 75, 99]
