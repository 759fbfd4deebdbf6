"""Jobs on stand-in workers, by a simulated clock, with GPUs slower and faster than a core."""

import heapq
from dataclasses import dataclass, field

import pytest

from quantinfer.engine.jobs.chunking import Chunker
from quantinfer.workers.placing import Placing
from quantinfer.workers.scheduler import Scheduler, Share
from quantinfer.workers.sizing import GPU_NODE_SECONDS

STEP = 1000


@dataclass(eq=False)
class Worker:
    gpu: bool = False
    speedup: float = 1.0
    compile_seconds: float = 6.0
    jobs: list = field(default_factory=list)  # that it has compiled


def cluster(cores, *gpus):
    scheduler, workers = Scheduler(), [*gpus, *(Worker() for _ in range(cores))]
    for worker in workers:
        scheduler.add(worker)
    return scheduler, workers


def placed(scheduler, core_seconds, model_error=1):
    """Return a job's placing and share. Its cost model is `model_error` times too hopeful."""
    step, share = round(STEP * model_error), Share("ann", "auto")
    chunker = Chunker(round(core_seconds * STEP), step, [], 1)
    return Placing(scheduler, share, chunker, step), share


def duration(scheduler, workers, core_seconds, model_error=1):
    placing, _ = placed(scheduler, core_seconds, model_error)
    events, end = [(0.0, k, None) for k in range(len(workers))], 0.0
    while events:
        end, k, done = heapq.heappop(events)
        worker = workers[k]
        if done:
            placing.record(worker, *done)
        if placing.chunker:
            on_gpu = placing.uses_gpu(worker)
            start, stop = placing.take(on_gpu)
            seconds = (stop - start) / STEP / (worker.speedup if on_gpu else 1)
            if on_gpu and placing not in worker.jobs:
                worker.jobs.append(placing)
                seconds += worker.compile_seconds
            heapq.heappush(events, (end + seconds, k, (on_gpu, stop - start, seconds)))
    return end


@pytest.mark.parametrize("speedup", [0.2, 0.9, 1.5, 5, 30])
@pytest.mark.parametrize("cores", [0, 3, 31])
def test_a_gpu_whose_check_gave_its_speed_makes_no_job_slower(cores, speedup):
    for core_seconds in (0.088, 3, 10, 30, 100, 300, 1000, 10_000):
        scheduler, workers = cluster(cores, Worker(True, speedup))
        scheduler.gpu_record.speedup = speedup
        without = duration(*cluster(cores + 1), core_seconds)
        # A slow GPU is tried by a long job, for at most a fiftieth of its time.
        allowed = 1.02 if speedup < 1 else 1.001
        assert duration(scheduler, workers, core_seconds) <= allowed * without


@pytest.mark.parametrize("model_error", [0.1, 1, 10])
def test_a_long_job_gains_nearly_all_that_a_fast_gpu_can_give(model_error):
    ideal = (3000 + 30 * 6) / (3 + 30)
    assert duration(*cluster(3, Worker(True, 30)), 3000, model_error) < 1.1 * ideal


def test_a_gpu_that_is_slower_than_expected_is_dropped_by_the_job_and_then_by_later_jobs():
    gpu = Worker(True, 0.3)
    scheduler, workers = cluster(3, gpu)
    without = duration(*cluster(4), 200)
    times = [duration(scheduler, workers, 200) for _ in range(6)]
    assert without < max(times) < 1.1 * without
    assert times[-1] == pytest.approx(without)
    assert len(gpu.jobs) <= 3


def test_a_gpu_that_was_slow_for_other_jobs_is_found_to_be_fast_by_a_long_one():
    scheduler, workers = cluster(3, Worker(True, 30))
    scheduler.gpu_record.speedup = 0.9
    assert duration(scheduler, workers, 3000) < 150
    assert scheduler.gpu_record.speedup > 4


def test_long_compilations_are_learnt():
    gpu = Worker(True, 8, compile_seconds=60)
    scheduler, workers = cluster(3, gpu)
    times = [duration(scheduler, workers, 100) for _ in range(3)]
    assert times[0] > 60
    assert times[1:] == pytest.approx([duration(*cluster(4), 100)] * 2)


def test_a_node_is_rented_only_for_a_job_that_outlasts_its_start():
    scheduler, _ = cluster(16)
    short, long = (placed(scheduler, 16 * seconds)[1] for seconds in (100, 1000))
    assert (short.gpu_pays(GPU_NODE_SECONDS), long.gpu_pays(GPU_NODE_SECONDS)) == (False, True)
