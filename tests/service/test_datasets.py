import gzip

import pytest

from quantinfer.api_schemas.limits import Limits
from quantinfer.service import side_process
from tests.service.harness import running_service
from tests.service.samples import COLUMNS, CSV, FIT, assert_problem


@pytest.fixture
def client(tmp_path):
    with running_service(tmp_path, workers=0, limits=Limits(max_upload_bytes=2**22)) as service:
        yield service.client
    assert not list(tmp_path.glob("scratch/*"))


def test_the_reply_says_how_the_file_was_read(client):
    content = "wage;région\n1,5;nord\n-99;sud\n2,25;\n".encode("cp1252")
    reply = client.post("/v1/datasets?missing=-99", content=content)
    assert reply.status_code == 201
    dataset = reply.json()
    assert dataset["n_rows"] == 3
    assert dataset["columns"] == [
        {"name": "wage", "type": "number", "n_missing": 1},
        {"name": "région", "type": "text", "n_missing": 1},
    ]
    assert (dataset["reading"]["delimiter"], dataset["reading"]["decimal"]) == (";", ",")
    assert client.get(reply.headers["location"]).json() == dataset


def test_the_same_content_has_the_same_id_however_it_is_sent(client):
    form = client.post("/v1/datasets", files={"file": ("../any name.txt", CSV)})
    assert client.upload(CSV) == client.upload(gzip.compress(CSV)) == form.json()["id"]
    assert len(client.get("/v1/datasets").json()["datasets"]) == 1


def test_a_file_of_many_pieces_arrives_whole(client):
    content = b"n\n" + b"".join(b"%d\n" % number for number in range(400_000))
    form = client.post("/v1/datasets", files={"file": content}).json()
    assert form["n_rows"] == 400_000
    assert client.upload(iter([content[:999], content[999:]])) == form["id"]


def test_bad_uploads_are_refused(client):
    def post(**arguments):
        return client.post("/v1/datasets", **arguments)

    assert post(content=b"").status_code == 422
    assert_problem(post(content=CSV, params={"sep": ","}), 422, "invalid_request", "sep")
    assert "URL" in assert_problem(
        post(files={"file": CSV}, data={"sheet": "2"}), 422, "invalid_request"
    )
    form = {"Content-Type": "multipart/form-data; boundary=edge"}
    cut_short = b'--edge\r\nContent-Disposition: form-data; name="file"\r\n\r\n' + CSV
    for content in (CSV, cut_short):
        assert_problem(post(content=content, headers=form), 400, "invalid_form")
    assert_problem(post(content=iter([CSV] * 600)), 413, "limit_exceeded")
    assert client.get("/v1/datasets").json()["datasets"] == []


def test_listing_and_deleting(client, tmp_path):
    ids = sorted([client.upload(CSV), client.upload(b"y,x\n1,2\n3,5\n4,4\n")])
    first = client.get("/v1/datasets?limit=1").json()
    second = client.get("/v1/datasets", params={"cursor": first["next_cursor"]}).json()
    assert [one["id"] for one in first["datasets"] + second["datasets"]] == ids

    job_id = client.submit(FIT | {"dataset": ids[0]})
    assert_problem(client.delete(f"/v1/datasets/{ids[0]}"), 409, "dataset_in_use")
    client.post(f"/v1/jobs/{job_id}/cancel")
    assert [client.delete(f"/v1/datasets/{one}").status_code for one in ids] == [204, 204]
    assert_problem(client.get(f"/v1/datasets/{ids[0]}"), 404, "unknown_dataset")
    assert not list(tmp_path.glob("blobs/datasets/*"))


def test_what_the_quota_refuses_is_not_kept(tmp_path):
    with running_service(tmp_path, workers=0, max_stored_bytes_per_owner="9KB") as service:
        client = service.client
        first = client.upload(CSV)
        [blob] = tmp_path.glob("blobs/datasets/*")
        assert service.store.quota.used("local") == blob.stat().st_size
        for reply in (
            client.post("/v1/datasets", content=CSV + b"\n1,2,3,4"),
            client.post("/v1/jobs", json=FIT | {"data": COLUMNS}),
        ):
            assert "9,000" in assert_problem(reply, 413, "quota_exceeded")
        assert [path for path in tmp_path.glob("blobs/**/*") if path.is_file()] == [blob]
        client.delete(f"/v1/datasets/{first}")
        client.submit(FIT | {"data": COLUMNS})


def test_a_large_dataset_is_checked_in_the_heavy_lane(client, monkeypatch):
    monkeypatch.setitem(side_process._QUICK_SIZES, "max_cells", len(COLUMNS["y"]))
    dataset = {"dataset": client.upload(CSV)}
    client.submit(FIT | dataset)
    assert client.post("/v1/jobs", json=FIT | dataset | {"formula": "y ~ z"}).status_code == 422
