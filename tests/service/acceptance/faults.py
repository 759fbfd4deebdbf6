"""A job long enough to be disturbed, and what must hold after it was."""

from quantinfer.service.store.keys import LOCAL_OWNER
from tests.service.harness import until
from tests.service.samples import BOOTSTRAP, COLUMNS, assert_same_findings, seconds_for

# Hundreds of chunks, and dozens of checkpoints, leave room for faults to land in a job's middle.
SHORT_CHUNKS = {"QUANTINFER_CHUNK_SECONDS": 0.0125}
# By default, Ray takes a quarter of a minute or more to give a node up.
WATCHFUL_RAY = {"RAY_health_check_period_ms": 500, "RAY_health_check_initial_delay_ms": 500}


def long_job(seconds):
    """A job that takes a core this long by the solver's cost model."""
    return BOOTSTRAP | {"data": COLUMNS, "draws": round(seconds / seconds_for(1))}


def await_checkpoint(store, job_id):
    """Wait for the next checkpoint of a job that is then still unfinished."""

    def saved():
        status = store.jobs.get(LOCAL_OWNER, job_id).status
        assert status in ("queued", "running"), status
        return len(list(store.jobs.checkpoints(job_id)))

    before = saved()
    until(lambda: saved() > before, "a checkpoint")


def assert_finished_once(client, job_id, expected, services):
    assert_same_findings(client.result(job_id), expected)
    job = client.job(job_id)
    assert job["progress"]["done"] == job["progress"]["total"] == job["spec"]["draws"]

    def successes():
        return [line for one in services for line in one.said("Job succeeded", job_id)]

    assert len(until(successes, "the log")) == 1
