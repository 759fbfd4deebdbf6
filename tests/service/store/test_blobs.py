import math
import time
from contextlib import ExitStack

import pytest

from quantinfer.api_schemas.errors import InputError
from quantinfer.service.store.blobs import Blobs
from quantinfer.service.store.errors import Unavailable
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


def test_blobs_come_back_in_the_order_asked(blobs):
    blobs.probe()
    contents = {f"order/{number}": bytes([number]) * number for number in (10, 9, 200)}
    for path, content in contents.items():
        blobs.write(path, content)
    assert blobs.read_many(list(contents)) == list(contents.values())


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
