import io
import threading
import time

import pyarrow.parquet as pq
import pytest

from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.jobs import job
from quantinfer.workers.messages import WorkerLost
from tests.service.harness import running_dispatcher, running_service, until
from tests.service.samples import COLUMNS, FIT, STUDY, assert_problem, assert_same_findings
from tests.service.threads import ThreadPool


def replications(client, job_id):
    reply = client.get(f"/v1/jobs/{job_id}/replications")
    assert reply.status_code == 200, reply.text
    return pq.read_table(io.BytesIO(reply.content)).to_pandas()


def test_a_study_can_be_read_while_it_runs_and_afterwards(tmp_path, monkeypatch):
    monkeypatch.setattr("quantinfer.service.replications._ROW_GROUP_ROWS", 7)
    monkeypatch.setattr("quantinfer.workers.gathering.FOLDED_AT_ONCE", 2)
    allowed = threading.Semaphore(0)
    with running_service(tmp_path, spare=True, chunk_seconds=1e-5) as service:
        client = service.client
        service.pool.before_call = lambda method, *_: method == "chunk" and allowed.acquire()
        job_id = client.submit(STUDY)
        for route in ("partial", "replications"):
            assert_problem(client.get(f"/v1/jobs/{job_id}/{route}"), 409, "no_replications")

        allowed.release(3)
        until(lambda: client.job(job_id)["progress"]["done"] == 3)
        partial = client.get(f"/v1/jobs/{job_id}/partial").json()
        assert (partial["status"], partial["progress"]) == ("running", {"done": 3, "total": 60})
        assert partial["details"]["completed"] == 3
        assert len(replications(client, job_id).groupby(["cell", "replication"])) == 3

        allowed.release(60)
        result = client.result(job_id)
        assert_same_findings(result, job.run(parse_spec(STUDY)).model_dump(mode="json"))
        service.store.retention.collect()
        del result["details"]["tally"]
        assert client.get(f"/v1/jobs/{job_id}/partial").json()["details"] == result["details"]
        rows = replications(client, job_id).query("kind == 'test'")
        for entry in result["details"]["rejections"]:
            tests = rows[(rows.cell == entry["cell"]) & (rows.test == entry["test"])]
            assert (len(tests), tests.reject.mean()) == (30, entry["rate"])

        other = client.submit(FIT | {"data": COLUMNS})
        assert_problem(client.get(f"/v1/jobs/{other}/partial"), 409, "not_a_simulation")
    assert not list(tmp_path.glob("scratch/*"))


def test_even_a_study_of_one_chunk_keeps_its_replications(tmp_path):
    with running_service(tmp_path) as service:
        job_id = service.client.submit(STUDY | {"grid": {}, "replications": 1})
        service.client.result(job_id)
        assert set(replications(service.client, job_id).replication) == {0}


@pytest.mark.parametrize("keep", [True, False])
def test_a_study_is_folded_as_it_runs_through_deaths_and_a_handover(
    tmp_path, monkeypatch, database_url, keep
):
    monkeypatch.setattr("quantinfer.workers.gathering.FOLDED_AT_ONCE", 2)
    spec, pools = STUDY | {"keep_replications": keep}, [ThreadPool(2), ThreadPool(3)]
    doomed = {"chunk", "fold", "finish"}

    def die_once(method, *_):
        if method in doomed:
            doomed.discard(method)
            raise WorkerLost

    pools[0].before_call = lambda *_: time.sleep(0.05)
    pools[1].before_call = die_once
    options = {"chunk_seconds": 1e-5, "database_url": database_url}
    with running_service(tmp_path, workers=0, **options) as service:
        client = service.client
        job_id = client.submit(spec)
        with running_dispatcher(service.store, service.settings, pools[0]):
            until(lambda: client.job(job_id)["progress"]["done"] >= 5)
        assert client.job(job_id)["status"] == "queued"
        with running_dispatcher(service.store, service.settings, pools[1]):
            result = client.result(job_id)
        assert not doomed
        assert result["details"] == job.run(parse_spec(spec)).model_dump(mode="json")["details"]
        del result["details"]["tally"]
        assert client.get(f"/v1/jobs/{job_id}/partial").json()["details"] == result["details"]
        stored = service.store.jobs.checkpoints(job_id)
        assert {one.records_at is not None for one in stored} == {keep}
    # The last step reads a few summaries, however many chunks there were.
    [*_, (_, _, (_, [bundle], *_))] = pools[1].calls
    assert len(bundle.staged) <= 4
