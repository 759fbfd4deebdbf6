import io
import math
import time
from contextlib import ExitStack

import pytest

from quantinfer.api_schemas.errors import InputError
from quantinfer.service.store.blobs import Blobs
from quantinfer.service.store.errors import NotRemoved, Unavailable
from tests.service.servers import running_s3


@pytest.fixture(scope="module", params=["folder", "s3"])
def blobs(request, tmp_path_factory):
    with ExitStack() as stack:
        if request.param == "folder":
            # Characters that fsspec would take for a pattern.
            yield Blobs(str(tmp_path_factory.mktemp("blobs") / "data [2026] *"))
            return
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        for name, value in stack.enter_context(running_s3()).items():
            patch.setenv(name, value)
        yield Blobs("s3://bucket/quantinfer")


def test_a_blob_can_be_read_in_ranges(blobs):
    blobs.write("ranges", content := bytes(range(200)))
    assert (blobs.read("ranges"), blobs.read("ranges", 190)) == (content, content[190:])
    file = blobs.open("ranges")
    assert file.seek(-8, io.SEEK_END) == 192
    assert (file.read(3), file.read(99), file.read()) == (content[192:195], content[195:], b"")
    with pytest.raises(FileNotFoundError):
        blobs.open("nothing")


def test_a_refused_delete_is_an_error_and_probes_do_not_pile_up(blobs, monkeypatch):
    blobs.write("refused/one", b"content")
    with monkeypatch.context() as patch:
        # S3 refuses each key within a reply of 200, and s3fs returns as if it were done.
        patch.setattr(blobs._files, "rm", lambda *_, **__: [])
        for path in ("refused", "refused/one"):
            with pytest.raises(NotRemoved):
                blobs.remove(path)
        for _ in range(3):
            blobs.probe()
    assert len(blobs.sizes("probes")) == 1
    blobs.probe()
    assert blobs.sizes("probes") == {}


def test_removing_a_folder_spares_its_neighbours(blobs):
    for path in ("jobs/1/parts/0", "jobs/1/result", "jobs/10/result"):
        blobs.write(path, b"content")
    blobs.remove("jobs/1")
    blobs.remove("jobs/1")
    assert blobs.read("jobs/10/result") == b"content"
    for path in ("jobs/1/parts/0", "jobs/1/result"):
        with pytest.raises(FileNotFoundError):
            blobs.read(path)


def test_a_listing_has_sizes_and_each_blob_its_time(blobs):
    for path in ("listed/1/parts/0", "listed/2", "listed too/3"):
        blobs.write(path, path.encode())
    assert blobs.sizes("listed") == {"listed/1/parts/0": 16, "listed/2": 8}
    assert blobs.sizes("nothing") == {}
    assert blobs.written_at("listed/2") == pytest.approx(time.time(), abs=600)
    assert blobs.written_at("listed/gone") == math.inf


def test_a_write_that_fails_leaves_nothing(blobs):
    def write_half():
        with blobs.create("half") as file:
            file.write(b"half")
            raise OSError("No space left on device")

    with pytest.raises(Unavailable):
        write_half()
    with pytest.raises(FileNotFoundError):
        blobs.read("half")


def test_an_unknown_protocol_is_a_clear_error():
    with pytest.raises(InputError, match="nonsense"):
        Blobs("nonsense://bucket")
