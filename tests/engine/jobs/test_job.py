import numpy as np
import pytest

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.jobs import job
from quantinfer.engine.jobs.protocol import Work

X, NOISE = np.random.default_rng(0).normal(size=(2, 100))
SPEC = {
    "method": "wild_bootstrap",
    "data": {"y": (X + NOISE).tolist(), "x": X.tolist(), "g": (np.arange(100) % 25).tolist()},
    "formula": "y ~ x + I(x**2)",
    "cluster": "g",
    "draws": 99,
}


def test_threads_give_the_same_result_and_report_progress_in_order():
    spec, seen = parse_spec(SPEC | {"seed": 1}), []
    alone = job.run(spec)
    shared = job.run(spec, progress=lambda *counts: seen.append(counts), step=10, threads=3)
    assert seen == [(done, 99) for done in (*range(0, 99, 10), 99)]
    assert [test.p_value for test in shared.tests] == [test.p_value for test in alone.tests]
    errors = [[row.std_error for row in result.estimates] for result in (shared, alone)]
    np.testing.assert_allclose(*errors, rtol=1e-9)


def test_threads_share_even_a_job_of_one_step(monkeypatch):
    monkeypatch.setattr(
        "quantinfer.engine.methods.wild_bootstrap.algorithm.METHOD.work", lambda _: Work(99, 99)
    )
    seen = []
    job.run(parse_spec(SPEC), progress=lambda done, total: seen.append(done), threads=2)
    assert seen == [0, 50, 75, 88, 99]


def test_an_interrupted_run_starts_no_more_chunks(monkeypatch):
    started, chunk = [], job.chunk
    monkeypatch.setattr(job, "chunk", lambda *given: started.append(given[1]) or chunk(*given))

    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        job.run(parse_spec(SPEC), progress=interrupt, step=1, threads=2)
    assert 0 < len(started) <= 4


def test_the_recorded_spec_repeats_a_job_that_had_no_seed():
    first = job.run(parse_spec(SPEC))
    again = job.run(parse_spec(first.provenance.spec | {"data": SPEC["data"]}))
    assert again.provenance.seed == first.provenance.seed
    assert again.estimates == first.estimates


@pytest.mark.parametrize(
    ("change", "limits", "code", "field"),
    [
        ({"device": "gpu"}, {}, "no_gpu", "device"),
        ({}, {"max_draws": 98}, "limit_exceeded", "draws"),
        ({}, {"max_quantiles": 8}, "limit_exceeded", "quantiles"),
        ({"quantiles": [0.5, 1]}, {}, "invalid_spec", "quantiles.1"),
        ({"alpha": float("nan")}, {}, "invalid_spec", "alpha"),
        ({"drwas": 9}, {}, "invalid_spec", "drwas"),
        ({"method": "bootstrap"}, {}, "invalid_spec", "method"),
    ],
)
def test_a_refusal_names_its_field(change, limits, code, field):
    with pytest.raises(InputError) as refused:
        job.run(parse_spec(SPEC | change), limits=Limits(**limits))
    assert (refused.value.code, refused.value.field) == (code, field)
