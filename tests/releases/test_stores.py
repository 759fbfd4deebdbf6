"""What each release stored, as freeze.py kept it, still opens whole."""

import io
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import get_args

import pyarrow.parquet as pq
import pytest
import sqlalchemy as sa

from quantinfer import Result
from quantinfer.cli import main
from quantinfer.service.settings import Settings
from quantinfer.service.store import Store
from quantinfer.service.web.report import Format
from tests.service.harness import Client, running_service
from tests.service.servers import running_postgresql

RELEASES = sorted(Path(__file__).parent.glob("*.*.*/"))
SIGNATURES = {"png": b"\x89PNG", "pdf": b"%PDF", "svg": b"<svg", "html": b"<table", "csv": b","}
SIGNATURES |= {"docx": b"word/document.xml", "xlsx": b"xl/workbook.xml"}


@pytest.fixture(scope="module", params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def record_of(release):
    return json.loads((release / "record.json").read_text())


def saved_by(release):
    return sorted((release / "results").glob("*.json"))


def assert_holds(now, then, rounding=0):
    """Later releases may add fields, and change nothing."""
    if isinstance(then, dict):
        for name, value in then.items():
            assert_holds(now[name], value, rounding)
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_holds(*pair, rounding)
    elif rounding and isinstance(then, float):
        assert now == pytest.approx(then, rel=rounding, abs=0)
    else:
        assert now == then


def bytes_in_rows(file):
    """Since 0.5.0, a small result is a row of the database."""
    with closing(sqlite3.connect(file)) as database:
        if not database.execute("SELECT 1 FROM sqlite_master WHERE name = 'results'").fetchone():
            return 0
        return database.execute("SELECT sum(length(content)) FROM results").fetchone()[0]


def copy_to_postgresql(folder, url):
    with (
        closing(sqlite3.connect(folder / "quantinfer.db")) as source,
        closing(Store(Settings(data_dir=folder, database_url=url))) as target,
    ):
        source.row_factory = sqlite3.Row
        target.database.migrate(source.execute("SELECT * FROM alembic_version").fetchone()[0])
        with target.database.write() as connection:
            tables = sa.MetaData()
            tables.reflect(connection)
            for table in tables.sorted_tables:
                rows = [dict(row) for row in source.execute(f"SELECT * FROM {table.name}")]
                if rows and table.name != "alembic_version":
                    connection.execute(table.delete())
                    connection.execute(table.insert(), rows)


@pytest.fixture(params=["sqlite", "postgresql"])
def stored(request, release, tmp_path):
    """The arguments with which a service opens a copy of the store."""
    folder = shutil.copytree(release / "store", tmp_path / "store")
    if request.param == "sqlite":
        yield {"data_dir": folder}
        return
    with running_postgresql() as server:
        copy_to_postgresql(folder, url := server.new_database())
        yield {"data_dir": folder, "database_url": url}


def test_the_store_opens_whole_and_its_queued_job_runs(stored, release, monkeypatch):
    record = record_of(release)
    monkeypatch.setattr("quantinfer.service.store.sweep.GRACE_SECONDS", -60)
    blobs = stored["data_dir"] / "blobs"
    owned = [*blobs.glob("datasets/*"), *blobs.glob("jobs/**/*")]
    sizes = {path: path.stat().st_size for path in owned if path.is_file()}
    stored_bytes = sum(sizes.values()) + bytes_in_rows(stored["data_dir"] / "quantinfer.db")
    (orphan := blobs / "datasets" / f"{'0' * 32}.parquet").touch()
    jobs = record["jobs"]
    with (
        running_service(**stored, workers=0) as service,
        Client(service.url, record["key"]) as client,
    ):
        service.store.sweep.run()
        assert all(path.exists() for path in sizes)
        assert not orphan.exists()
        assert service.store.quota.used("ann") == stored_bytes
        for path, reply in record["replies"].items():
            # A partial result is summed anew, and releases before 0.5.0 rounded every addition.
            rounding = 1e-13 if path.endswith("/partial") else 0
            assert_holds(client.get(path).json(), reply, rounding)
        for file in saved_by(release):
            result = client.get(f"{jobs[file.stem]}/result").json()
            assert_holds(result, json.loads(file.read_text()))
        replications = client.get(f"{jobs['simulation']}/replications").content
        assert set(pq.read_table(io.BytesIO(replications))["replication"].to_pylist()) == {
            *range(5)
        }

    monkeypatch.undo()
    with running_service(**stored) as service, Client(service.url, record["key"]) as client:
        expected = [row.estimate for row in Result.load(release / "results/fit.json").estimates]
        again = client.submit(client.get(jobs["fit"]).json()["spec"])
        for job_id in (jobs["queued"].rpartition("/")[2], again):
            estimates = [row["estimate"] for row in client.result(job_id)["estimates"]]
            assert estimates == pytest.approx(expected, rel=1e-9)


@pytest.fixture
def client(release, tmp_path):
    folder = shutil.copytree(release / "store", tmp_path / "store")
    with (
        running_service(folder, workers=0) as service,
        Client(service.url, record_of(release)["key"]) as client,
    ):
        yield client


def test_there_is_a_result_of_each_method(release):
    methods = "crk fit permutation placebo simulation subsampling wild_bootstrap"
    assert {Result.load(file).method for file in saved_by(release)} >= set(methods.split())


def test_the_stored_results_render_in_every_format(client, release):
    for file in saved_by(release):
        job = record_of(release)["jobs"][file.stem]
        for name in get_args(Format):
            reply = client.get(f"{job}/report", params={"format": name})
            assert reply.status_code == 200, (file.stem, name, reply.text)
            assert SIGNATURES.get(name, b"0.") in reply.content
        assert client.get(job.replace("/v1/", "/ui/")).status_code == 200


@pytest.mark.parametrize(
    "file",
    [file for release in RELEASES for file in saved_by(release)],
    ids=lambda file: f"{file.parents[1].name} {file.stem}",
)
def test_a_saved_result_opens_in_python_and_at_the_command_line(file, tmp_path, capsys):
    then, result = json.loads(file.read_text()), Result.load(file)
    assert len(result.to_frame()) > 0
    for key in then["details"]:
        result.details[key]
    with pytest.raises(SystemExit) as exit:
        main(["show", str(file), "-o", str(tmp_path / "again.json")])
    assert exit.value.code == 0
    assert " ".join(result.verdict.split()) in " ".join(capsys.readouterr().out.split())
    assert_holds(json.loads((tmp_path / "again.json").read_text()), then)
