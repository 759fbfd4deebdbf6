"""Two Ray nodes in networks of their own, PostgreSQL, S3, two dispatchers and two API replicas."""

import secrets
import signal
import socket
import tempfile
from contextlib import ExitStack, closing

import pytest

from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.devices import cache_directory
from quantinfer.engine.jobs import job
from quantinfer.service.settings import Settings
from quantinfer.service.store import Store
from tests.service.acceptance.faults import (
    SHORT_CHUNKS,
    WATCHFUL_RAY,
    assert_finished_once,
    await_checkpoint,
    long_job,
)
from tests.service.acceptance.networks import HEAD, SECOND, second_host
from tests.service.acceptance.processes import Serve, ray_node
from tests.service.harness import until
from tests.service.samples import (
    BOOTSTRAP,
    CSV,
    FIT,
    STUDY,
    assert_problem,
    assert_same_findings,
    in_process,
)
from tests.service.servers import running_postgresql, running_s3

pytestmark = pytest.mark.timeout(1200)

ADDRESS = f"{HEAD}:6379"


class Platform:
    def __init__(self, stack, folder):
        self.stack, self.folder, self.services = stack, folder, []
        self.there = stack.enter_context(second_host())
        self.postgresql = stack.enter_context(running_postgresql())
        self.ray = {
            "RAY_AUTH_TOKEN": secrets.token_hex(16),
            "QUANTINFER_CACHE_DIR": cache_directory(),
            **WATCHFUL_RAY,
        }
        self.settings = stack.enter_context(running_s3()) | SHORT_CHUNKS
        self.settings |= {
            "QUANTINFER_DATABASE_URL": self.postgresql.new_database(),
            "QUANTINFER_BLOB_URL": "s3://bucket/store",
            "QUANTINFER_LEASE_SECONDS": 6,
            "RAY_AUTH_TOKEN": self.ray["RAY_AUTH_TOKEN"],
        }
        self.sockets = stack.enter_context(tempfile.TemporaryDirectory(prefix="r", dir="/tmp"))

    def head(self):
        options = "--head", "--port=6379", "--include-dashboard=false", f"--temp-dir={self.sockets}"
        # Ray gives a node a fixed time to start, which a busy machine now and then misses.
        for name in ("head", "head again"):
            node = ray_node(
                self.folder / name, HEAD, *options, "--num-cpus=1", environment=self.ray
            )
            self.stack.enter_context(node)
            said = node.log.read_text
            until(
                lambda said=said: "runtime started" in said() or "timed out" in said(), "the head"
            )
            if "runtime started" in said():
                return node
            node.kill_all()
        pytest.fail(said())

    def join(self, name, *resources):
        options = f"--address={ADDRESS}", *resources
        node = ray_node(
            self.folder / name, SECOND, *options, environment=self.ray, prefix=self.there
        )
        return self.stack.enter_context(node)

    def serve(self, role):
        """Each in a data folder of its own: they share no disk."""
        name = self.folder / f"{role}{len(self.services)}"
        options = "--role", role, "--data-dir", name, "--ray-address", ADDRESS
        service = Serve(name.with_suffix(".log"), *options, environment=self.settings)
        self.services.append(self.stack.enter_context(service))
        return service


def test_no_job_is_lost_on_a_cluster(tmp_path):
    with ExitStack() as stack:
        platform = Platform(stack, tmp_path)
        api, spare_api = platform.serve("api"), platform.serve("api")
        head = platform.head()
        first = platform.serve("dispatcher")
        client = api.client
        settings = Settings(database_url=platform.settings["QUANTINFER_DATABASE_URL"])
        store = stack.enter_context(closing(Store(settings)))
        spec = long_job(seconds=10) | {"data": None, "dataset": client.upload(CSV)}
        expected = in_process(BOOTSTRAP | {"draws": spec["draws"]})
        gpu_job = FIT | {"dataset": spec["dataset"], "device": "gpu"}

        def finishes(job_id):
            assert_finished_once(client, job_id, expected, platform.services)

        # A node that joins is put to work on a running job, with the head's worker held still.
        first.await_workers(1)
        assert_problem(client.post("/v1/jobs", json=gpu_job), 422, "no_gpu")
        job_id = client.submit(spec)
        await_checkpoint(store, job_id)
        [held] = head.workers()
        held.suspend()
        # Ray is told of a GPU that JAX will not find. That is an error, and its core works instead.
        probed = "--node-manager-port=6380"
        second = platform.join("second", "--num-cpus=1", "--num-gpus=1", probed)
        api.await_workers(2)
        [error] = [one for one in first.records() if one["level"] == "ERROR"]
        assert "a GPU that JAX cannot use" in error["message"]
        assert_problem(client.post("/v1/jobs", json=gpu_job), 422, "no_gpu")
        # As the probes of deploy/kuberay do.
        socket.create_connection((SECOND, 6380)).close()
        await_checkpoint(store, job_id)

        # That node dies in the middle of the job.
        assert second.workers()
        second.kill_all()
        held.resume()
        until(lambda: first.said("A worker died", job_id))
        finishes(job_id)
        assert client.result(job_id)["provenance"]["device"] == "cpu"

        # Two dispatchers split the cluster. The one that holds a job is paused past its lease.
        third = platform.join("third", "--num-cpus=1")
        other = platform.serve("dispatcher")
        other.await_workers(2)
        job_id = client.submit(spec)
        await_checkpoint(store, job_id)
        holder, heir = (first, other) if first.said("Job started", job_id) else (other, first)
        holder.dispatcher().suspend()
        until(lambda: heir.said("Job resumes", job_id))
        holder.dispatcher().resume()
        until(lambda: holder.said("Job dropped", job_id))
        finishes(job_id)

        # An API replica is killed, and PostgreSQL crashes and recovers, in the middle of a job.
        job_id = client.submit(spec)
        await_checkpoint(store, job_id)
        assert api.stop(signal.SIGKILL) == -signal.SIGKILL
        client = spare_api.client
        await_checkpoint(store, job_id)
        platform.postgresql.crash()
        for path in (f"/v1/jobs/{job_id}", "/readyz"):
            assert_problem(client.get(path), 503, "store_unavailable")
        assert client.get("/healthz").status_code == 200
        assert "quantinfer_database_up 0" in client.get("/metrics").text
        until(lambda: any(one.said("The database is", job_id) for one in (first, other)))
        platform.postgresql.start()
        finishes(job_id)

        # A node dies amid groups of small jobs, and a study that is being folded.
        assert other.stop() == 0
        first.await_workers(2)
        batch = [BOOTSTRAP | {"where": f"school != {k}", "seed": k} for k in range(24)] * 8
        sent = {"jobs": [one | {"dataset": spec["dataset"]} for one in batch]}
        study = client.submit(STUDY)
        small = client.post("/v1/jobs/batch", json=sent).json()["jobs"]
        client.result(small[0]["id"])
        assert third.workers()
        third.kill_all()
        wanted = [in_process(one) for one in batch[:24]] * 8
        for state, own in zip(small, wanted, strict=True):
            assert_same_findings(client.result(state["id"]), own)
        alone = job.run(parse_spec(STUDY)).model_dump(mode="json")
        assert_same_findings(client.result(study), alone)

        assert [service.stop() for service in (first, spare_api)] == [0, 0]
        until(lambda: not head.workers(), "the workers to end")
