"""`quantinfer serve` as one command starts it: embedded Ray, SQLite, real signals."""

import json
import re
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from quantinfer.service.settings import Settings
from quantinfer.service.store import Store
from tests.requirements import require, shared_data
from tests.service.acceptance.faults import (
    SHORT_CHUNKS,
    WATCHFUL_RAY,
    assert_finished_once,
    await_checkpoint,
    long_job,
)
from tests.service.acceptance.processes import Serve, is_alive
from tests.service.harness import until
from tests.service.samples import (
    BOOTSTRAP,
    COLUMNS,
    CSV,
    FIT,
    assert_problem,
    assert_same_findings,
    in_process,
)

pytestmark = pytest.mark.timeout(1200)

STAR_FIT = {
    "method": "fit",
    "formula": "pscore ~ small + regaide + black + girl + poor + tblack + texp + tmasters | school",
    "quantiles": [0.1, 0.5, 0.9],
    "as_published": True,
    "seed": 0,
}
STAR_BOOTSTRAP = STAR_FIT | {"method": "wild_bootstrap", "cluster": "classid", "draws": 999}
STAR_CRK = {
    "method": "crk",
    "formula": "pscore ~ small",
    "where": "regaide == 0 and school <= 12",
    "cluster": "school",
    "alternative": "greater",
    "as_published": True,
    "seed": 0,
}


def of_small(result, field):
    return [row[field] for row in result["estimates"] if row["term"] == "small"]


def assert_star_figures(fit, bootstrap, crk):
    """From quantreg 5.94, and for crk from an enumeration of the sign changes."""
    assert fit["objective"] == pytest.approx([21821.0391841, 51918.803931, 20061.9116462], rel=1e-9)
    assert of_small(fit, "estimate")[::2] == pytest.approx([2.560804, 5.586381], abs=1e-6)
    # Two standard errors from 999 draws each differ by about 3%, so this is three such errors.
    assert of_small(bootstrap, "std_error") == pytest.approx([1.49, 1.75, 1.25], rel=0.095)
    assert bootstrap["n_clusters"] == 317
    assert crk["tests"][0]["statistic"] == pytest.approx(11.3288866, abs=1e-7)
    assert crk["tests"][0]["p_value"] == 288 / 4096


def test_star_on_two_workers_and_on_one_after_a_restart(tmp_path):
    """Also from a folder with the user's own modules, and with every connection traced."""
    star = shared_data("star.csv").read_bytes()
    require(shutil.which("strace"), "strace")
    (tmp_path / "service").mkdir()
    for name in ("engine.py", "workers.py", "service/__init__.py"):
        (tmp_path / name).write_text("raise SystemExit('a module of the user was imported')")
    trace = tmp_path / "trace"
    tracing = ["strace", "-f", "--seccomp-bpf", "-e", "trace=connect,bind,sendto", "-o", trace]

    with Serve(tmp_path / "two.log", "--workers", 2, prefix=tracing, cwd=tmp_path) as two:
        client = two.client
        dataset = {"dataset": client.upload(star)}
        specs = [spec | dataset for spec in (STAR_FIT, STAR_BOOTSTRAP, STAR_CRK)]
        for fault in (
            {"formula": "pscore ~ height"},
            {"quantiles": [1.0]},
            {"where": "school == 1", "cluster": "school"},
            {"formula": "pscore ~ I(2 * school) | school"},
            {"alpha": float("nan")},
            {"formula": "pscore ~ print(small)"},
        ):
            assert client.post("/v1/jobs", content=json.dumps(specs[1] | fault)).status_code == 422
        two.await_workers(2)
        ids = [client.submit(spec) for spec in specs]
        results = [client.result(job_id) for job_id in ids]
        assert_star_figures(*results)
        assert "jaxlib" in Path(f"/proc/{two.workers()[0].pid}/maps").read_text()
        for process in (*two.members("serve --port"), *two.members("spawn_main"), two.dispatcher()):
            assert "jaxlib" not in Path(f"/proc/{process.pid}/maps").read_text()
        assert not [*two.members("monitor.py"), *two.members("dashboard.py")]
        scratch = Path(two.workers()[0].cwd())
        assert two.stop(signal.SIGINT) == 0
        assert not scratch.exists()
        assert len(two.records()) == len(two.log.read_text().splitlines())

    addresses = set(re.findall(r'(?:inet_addr\(|AF_INET6, )"([^"]+)"', trace.read_text()))
    assert "127.0.0.1" in addresses
    assert addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}

    with Serve(tmp_path / "one.log", "--workers", 1, cwd=tmp_path) as one:
        assert [one.client.result(job_id) for job_id in ids] == results
        for spec, result in zip(specs, results, strict=True):
            assert_same_findings(one.client.run(spec), result)
        assert len(one.workers()) == 1
        assert one.stop() == 0


def test_one_job_outlives_its_workers_the_dispatcher_ray_a_sigterm_and_the_api(tmp_path):
    services, environment = [], SHORT_CHUNKS | WATCHFUL_RAY

    # Long enough that two workers are still at it after five faults.
    spec = long_job(seconds=12)

    def start():
        options = "--workers", 2, "--data-dir", tmp_path / "data"
        log = tmp_path / f"{len(services)}.log"
        services.append(stack.enter_context(Serve(log, *options, environment=environment)))
        return services[-1]

    with ExitStack() as stack:
        service = start()
        service.await_workers(2)
        store = stack.enter_context(closing(Store(Settings(data_dir=tmp_path / "data"))))
        expected = service.client.run(spec)
        job_id = service.client.submit(spec)

        await_checkpoint(store, job_id)
        for worker in service.workers():
            worker.kill()
        until(lambda: service.said("A worker died", job_id))
        await_checkpoint(store, job_id)

        ray = [*service.members("/ray/"), *service.members("ray::")]
        service.dispatcher().kill()
        until(lambda: not any(map(is_alive, ray)), "the dead dispatcher's Ray to end")
        assert_problem(service.client.get("/readyz"), 503, "no_workers")
        until(lambda: service.said("Job resumes", job_id))
        await_checkpoint(store, job_id)

        [raylet] = [one for one in service.members() if one.name() == "raylet"]
        raylet.kill()
        until(lambda: len(service.said("Job resumes", job_id)) == 2)
        await_checkpoint(store, job_id)

        with (
            ThreadPoolExecutor(1) as thread,
            service.client.stream("GET", f"/v1/jobs/{job_id}/events") as events,
        ):
            reading = thread.submit(events.read)
            assert service.stop() == 0
            assert b'"running"' in reading.result()
        assert service.said("Job returned to the queue", job_id)

        service = start()
        await_checkpoint(store, job_id)
        # Accepted a moment before the kill.
        last = service.client.submit(FIT | {"data": COLUMNS})
        assert service.stop(signal.SIGKILL) == -signal.SIGKILL

        service = start()
        assert 0 < service.client.job(job_id)["progress"]["done"] < spec["draws"]
        assert_finished_once(service.client, job_id, expected, services)
        assert service.client.job(job_id)["attempts"] == 5
        service.client.result(last)
        assert service.stop() == 0


def test_a_small_job_passes_a_worker_that_is_stuck(tmp_path):
    with Serve(tmp_path / "log", "--workers", 1, "--data-dir", tmp_path / "data") as service:
        client = service.client
        until(lambda: service.said("The spare worker is ready", None))
        job_id = client.submit(long_job(seconds=25))
        until(lambda: client.job(job_id)["progress"]["total"])
        [worker] = service.workers()
        worker.suspend()
        assert_same_findings(client.run(FIT | {"data": COLUMNS}), in_process(FIT))
        assert client.get("/readyz").json()["workers"] == 1


def test_a_cleaner_of_temporary_files_does_not_stop_the_service(tmp_path):
    with Serve(tmp_path / "log", "--workers", 1, "--data-dir", tmp_path / "data") as service:
        service.await_workers(1)
        [worker] = service.workers()
        scratch = Path(worker.cwd())
        # This is how systemd's cleaner asks whether it may enter.
        assert subprocess.run(["flock", "--nonblock", scratch, "true"]).returncode == 1
        for path in list(scratch.rglob("*")):
            if path.is_file():
                path.unlink()
        worker.kill()
        service.client.run(FIT | {"data": COLUMNS})
        assert "cleaner of temporary files" in service.log.read_text()
        assert service.stop() == 0


def test_a_full_disk_gives_503_and_corrupts_nothing(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    mounting = [
        "unshare",
        "--mount",
        "sh",
        "-c",
        'mount -t tmpfs -o size=4m disk "$0" && exec "$@"',
    ]
    options = "--role", "api", "--data-dir", disk
    with Serve(tmp_path / "log", *options, prefix=[*mounting, disk]) as service:
        client = service.client
        spec = BOOTSTRAP | {"dataset": client.upload(CSV)}
        accepted = [client.submit(spec)]
        filler = Path(f"/proc/{service.process.pid}/root{disk}/filler")
        with pytest.raises(OSError, match="No space"):
            filler.write_bytes(bytes(2**23))

        for reply in (
            client.post("/v1/jobs", json=spec),
            client.post("/v1/jobs", json=FIT | {"data": COLUMNS}),
            client.post("/v1/datasets", content=CSV),
            client.get("/readyz"),
        ):
            assert_problem(reply, 503, "store_unavailable")
            assert "retry-after" in reply.headers
        assert client.job(accepted[0])["status"] == "queued"

        filler.unlink()
        accepted.append(client.submit(spec))
        assert client.get("/readyz").status_code == 200
        assert [job["id"] for job in client.get("/v1/jobs").json()["jobs"]] == accepted[::-1]
        assert service.stop() == 0
