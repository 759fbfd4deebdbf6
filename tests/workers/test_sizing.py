import pytest

from quantinfer.workers.sizing import (
    BACKLOG_SECONDS,
    IDLE_SECONDS,
    NO_GPU_SECONDS,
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


def test_gpus_are_asked_for_only_for_jobs_that_they_would_end_sooner_and_given_back():
    sizer = Sizer(None, autoscale_gpus=3)

    def gpus(now, waiting, ready=0, busy=0):
        return sizer.plan(now, [], 0, 1, Load(waiting, ready, busy)).workers.gpus

    assert [gpus(now, {"cpu"}) for now in (0, 100)] == [0, 0]
    assert gpus(101, {"cpu", "auto"}) == 0
    now = 101 + BACKLOG_SECONDS
    assert [gpus(now, {"cpu", "auto"}, n, n) for n in (0, 0, 1, 2, 3)] == [1, 1, 2, 3, 3]
    # Small jobs that use the cores of GPU nodes do not keep those nodes.
    assert gpus(now + IDLE_SECONDS - 1, {"cpu"}, ready=3) == 3
    assert gpus(now + IDLE_SECONDS, {"cpu"}, ready=3) == 0
    assert gpus(now + IDLE_SECONDS, {"gpu"}) == 1


def test_cpu_workers_grow_under_a_backlog_and_shrink_to_what_is_used():
    sizer = Sizer(None, autoscale_gpus=8, autoscale_cpus=50, idle_cpus=4)

    def workers(now, waiting, ready, busy):
        return sizer.plan(now, NODES, 0, 1, Load(waiting, 0, 0, ready, busy)).workers

    assert workers(0, {"cpu"}, 4, 4) == (4, 0)
    growth = [workers(BACKLOG_SECONDS, {"cpu"}, n, n) for n in (4, 4, 8, 16, 32)]
    assert growth == [(8, 0), (8, 0), (16, 0), (32, 0), (50, 0)]
    assert workers(IDLE_SECONDS, set(), 50, 30) == (50, 0)
    assert workers(2 * IDLE_SECONDS, set(), 50, 5) == (10, 0)
    assert workers(3 * IDLE_SECONDS, set(), 10, 0) == (4, 0)
