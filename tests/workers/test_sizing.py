import pytest

from quantinfer.workers.sizing import (
    BACKLOG_SECONDS,
    IDLE_SECONDS,
    NO_GPU_SECONDS,
    GpuDemand,
    Load,
    Sizer,
    capacity,
)

NODES = [{"CPU": 4.0}, {"CPU": 8.0, "GPU": 2.0}, {"GPU": 1.0}]


@pytest.mark.parametrize("peers", range(1, 6))
def test_dispatchers_split_a_cluster_with_nothing_over(peers):
    shares = [capacity(NODES, place, peers) for place in range(peers)]
    assert [sum(counts) for counts in zip(*shares, strict=True)] == [10, 3]
    assert max(map(sum, shares)) - min(map(sum, shares)) <= 2


def test_a_cap_keeps_gpus_first():
    assert Sizer(4, 0).plan(0, NODES, 0, 1, Load(set(), 3, 0)).workers == (1, 3)


def test_the_only_worker_stays_until_the_gpu_that_was_asked_for_is_ready():
    sizer, nodes = Sizer(limit=1, autoscale_gpus=8), [{"CPU": 1.0}]
    assert sizer.plan(0, nodes, 0, 1, Load({"gpu"}, 0, 0)) == ((1, 1), True)
    assert sizer.plan(1, nodes, 0, 1, Load({"gpu"}, 1, 0)) == ((0, 1), True)
    assert sizer.plan(1 + IDLE_SECONDS, nodes, 0, 1, Load(set(), 1, 0)) == ((1, 0), True)


@pytest.mark.parametrize("autoscale_gpus", [0, 1])
def test_a_gpu_of_no_use_is_not_offered_and_gives_its_core_back(autoscale_gpus):
    sizer = Sizer(None, autoscale_gpus)

    def plan(now, ready=0):
        return sizer.plan(now, [{"CPU": 4.0, "GPU": 1.0}], 0, 1, Load({"gpu"}, ready, 0))

    assert plan(0) == ((3, 1), True)
    sizer.found_no_gpu(0)
    assert plan(1) == ((4, 0), False)
    # Another try costs no CPU worker, and the next comes later.
    assert plan(NO_GPU_SECONDS) == ((4, 1), True)
    sizer.found_no_gpu(NO_GPU_SECONDS)
    assert plan(2.9 * NO_GPU_SECONDS) == ((4, 0), False)
    sizer.found_gpu()
    assert plan(3 * NO_GPU_SECONDS, ready=1) == ((3, 1), True)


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
