import pytest

from quantinfer.workers.sizing import BACKLOG_SECONDS, IDLE_SECONDS, GpuDemand, capacity, capped

NODES = [{"CPU": 4.0}, {"CPU": 8.0, "GPU": 2.0}, {"GPU": 1.0}]


@pytest.mark.parametrize("peers", range(1, 6))
def test_dispatchers_split_a_cluster_with_nothing_over(peers):
    shares = [capacity(NODES, place, peers) for place in range(peers)]
    assert [sum(counts) for counts in zip(*shares, strict=True)] == [10, 3]
    assert max(map(sum, shares)) - min(map(sum, shares)) <= 2


def test_a_cap_keeps_gpus_first():
    assert capped(capacity(NODES, 0, 1), 4) == (1, 3)


def test_gpus_are_asked_for_under_lasting_load_and_given_back():
    demand = GpuDemand(limit=3)
    assert demand.update(0, {"cpu"}, ready=0, busy=0) == 0
    assert demand.update(1, {"auto"}, ready=0, busy=0) == 0
    now = 1 + BACKLOG_SECONDS
    assert [demand.update(now, {"auto"}, ready, ready) for ready in (0, 0, 1, 2, 3)] == [
        1,
        1,
        2,
        3,
        3,
    ]
    assert demand.update(now + IDLE_SECONDS - 1, set(), ready=3, busy=0) == 3
    assert demand.update(now + IDLE_SECONDS, set(), ready=3, busy=0) == 0
    assert demand.update(now + IDLE_SECONDS, {"gpu"}, ready=0, busy=0) == 1
