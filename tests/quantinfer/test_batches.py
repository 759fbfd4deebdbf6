import json
from pathlib import Path

import pandas as pd
import pytest

import quantinfer
from quantinfer import Client, InputError, ServiceError

FIT = {"method": "fit", "formula": "y ~ d", "cluster": "cluster", "quantiles": [0.5], "seed": 1}
JOBS = [{"custom_id": "all"}, {"custom_id": "none", "where": "y > 1e9"}, {"cluster": None}]


def test_a_batch_gives_what_its_jobs_give_in_process(service, data_file, monkeypatch):
    monkeypatch.setattr("quantinfer.client.PAGE_SIZE", 2)
    with Client(service.url) as client:
        cursor = service.client.get("/v1/events?cursor=now").json()["next_cursor"]
        batch = client.batches.submit(iter(JOBS), data_file, defaults=FIT, metadata={"a": "b c"})
        batch = client.batches.wait(batch, progress=False)
        items = list(client.batches.results(batch))
        for item, spec in ((items[0], FIT), (items[2], FIT | {"cluster": None})):
            expected = quantinfer.run(data_file, spec, progress=False)
            pd.testing.assert_frame_equal(item.result.to_frame(), expected.to_frame())
        frame = client.batches.to_frame(batch, "tests")
        assert frame["job_error"].dropna().tolist() == [items[1].error.code]
        assert client.batches.list(metadata={"a": "b c"}, created_after="2020-01-01") == [batch]
        assert [job.id for job in client.list(batch=batch.id, custom_id="none")] == [items[1].id]
        events = list(client.events(cursor))
        assert [event.type for event in events] == ["job", "job", "job", "batch"]
        assert list(client.events(events[-1].cursor)) == []

        client.batches.delete(batch)
        with pytest.raises(ServiceError, match="no batch") as refusal:
            client.batches.to_frame(batch)
        assert refusal.value.request_id
        with pytest.raises(InputError, match="list of dicts"):
            client.batches.submit(data_file, JOBS)


def test_waiting_for_a_batch_shows_its_progress(idle_service, data_file, capsys, monkeypatch):
    monkeypatch.setattr("quantinfer.progress._SECONDS_BETWEEN_LINES", 0)
    with Client(idle_service.url) as client:
        batch = client.batches.submit(JOBS, data_file, defaults=FIT)
        with pytest.raises(TimeoutError):
            client.batches.wait(batch, timeout=0)
        assert "batch: 1 of 3" in capsys.readouterr().err
        assert len(list(client.batches.results(batch, partial=True))) == 1
        assert client.batches.cancel(batch).counts.cancelled == 2


def test_batches_and_options_at_the_command_line(service, data_file, cli, monkeypatch):
    monkeypatch.setenv("QUANTINFER_URL", service.url)
    Path("jobs.jsonl").write_text("".join(f"{json.dumps(job)}\n\n" for job in JOBS))
    Path("fit.json").write_text(json.dumps(FIT))
    submit = "batch submit jobs.jsonl data.csv --defaults fit.json"
    done = cli(f"{submit} --metadata from=cli --table tests -o tests.csv --json")
    assert (done.code, "1 of its 3 jobs failed" in done.err) == (0, True), done.err
    batch = json.loads(done.out)["id"]
    assert cli(f"batch results {batch} --table tests").out == Path("tests.csv").read_text()
    assert len(cli(f"batch results {batch}").out.splitlines()) == 3
    assert "2 succeeded, 1 failed" in cli(f"batch status {batch}").out
    assert "completed" in cli(f"batch cancel {batch}").out
    assert batch in cli("batch list --metadata from=cli").out
    assert len(json.loads(cli(f"jobs --batch {batch} --status failed --json").out)) == 1

    one = "submit data.csv --spec fit.json --metadata a=b=c --user kim --priority 2 --reuse"
    assert "CPU time" in cli(f"{one} --dry-run").out
    job = json.loads(cli(f"{one} --time-limit 60 --json").out)
    assert (job["metadata"], job["priority"], job["time_limit"]) == ({"a": "b=c"}, 2, 60)
    service.client.result(job["id"])
    assert "kim" in cli("usage --user kim").out

    assert cli(f"batch delete {batch}").code == 0
    for line, words in (
        (f"batch status {batch}", "no batch"),
        (f"{submit} -o data.csv", "inputs"),
        (f"{submit} -o all.xlsx", ".parquet"),
        (f"{submit} --metadata plain", "KEY=VALUE"),
        ("batch submit data.csv", "Line 1 of data.csv"),
    ):
        refused = cli(line)
        assert (refused.code, words in refused.err) == (2, True), refused.err
