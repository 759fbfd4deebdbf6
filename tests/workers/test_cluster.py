from types import SimpleNamespace

import pytest

from quantinfer.engine import machine
from quantinfer.workers import cluster

GIB = 2**30


@pytest.mark.parametrize(
    ("memberships", "files", "usable"),
    [
        ("0::/", {"memory.max": 4 * GIB}, 4 * GIB),
        ("0::/", {"memory.max": "max"}, 512 * GIB),
        ("0::/slice/unit", {"slice/memory.max": 4 * GIB, "slice/unit/memory.max": "max"}, 4 * GIB),
        ("4:memory:/docker/1\n0::/", {"memory/memory.limit_in_bytes": 4 * GIB}, 4 * GIB),
        ("4:memory:/", {"memory/memory.limit_in_bytes": 2**63 - 4096}, 512 * GIB),
        (None, {}, 512 * GIB),
    ],
)
def test_the_object_store_fits_a_container_on_a_large_host(
    tmp_path, monkeypatch, memberships, files, usable
):
    for name, content in (files | ({"memberships": memberships} if memberships else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(machine, "_MEMBERSHIPS", tmp_path / "memberships")
    monkeypatch.setattr(machine, "_CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=512 * GIB))
    assert machine.usable_memory() == usable
    assert cluster._object_store_bytes() <= usable / 10


def test_a_ray_that_renamed_a_service_is_not_started():
    class Node:
        def start_monitor(self): ...
        def start_log_monitor(self): ...
        def start_dashboard(self): ...

    with pytest.raises(RuntimeError, match="start_api_server"):
        cluster._leave_out_services(Node)
