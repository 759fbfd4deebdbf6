import asyncio
from collections import Counter
from types import SimpleNamespace

import pytest

from quantinfer.workers.messages import Chunk, Finished, WorkerLost
from quantinfer.workers.scheduler import Scheduler, Share


class Worker:
    def __init__(self, gpu=False):
        self.gpu, self.killed = gpu, False

    def kill(self):
        self.killed = True


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    clock.monotonic = lambda: clock.now
    monkeypatch.setattr("quantinfer.workers.scheduler.time", clock)
    return clock


def compete(clock, jobs, turns):
    """Who gets each turn of one worker. A job is (share, seconds a call, turn it arrives at)."""
    served = []

    async def keep_asking(scheduler, share, seconds, arrival):
        async def call(worker):
            served.append(share)
            for _ in range(5):
                await asyncio.sleep(0)
            clock.now += seconds

        while len(served) < arrival:
            await asyncio.sleep(0)
        while len(served) < turns:
            await scheduler.start(share, call)

    async def scenario():
        scheduler = Scheduler()
        scheduler.add(Worker())
        await asyncio.gather(*(keep_asking(scheduler, *job) for job in jobs))

    asyncio.run(scenario())
    return served[:turns]


def test_a_new_job_has_the_next_turn_and_does_not_shut_out_the_old(clock):
    old, new = [Share("ann", "auto") for _ in range(3)], Share("ann", "auto")
    served = compete(clock, [*((share, 1, 0) for share in old), (new, 1, 300)], 340)
    assert served[300] is new
    assert all(9 <= count <= 12 for count in Counter(served[300:]).values())


def test_a_small_job_passes_those_that_have_not_had_a_turn_yet(clock):
    waiting, small = [Share("ann", "auto") for _ in range(30)], Share("ann", "auto", brief=True)
    served = compete(clock, [*((share, 0.1, 0) for share in waiting), (small, 0.1, 3)], 10)
    assert served[3] is small


def test_owners_get_equal_time_however_many_and_short_their_calls(clock):
    many = [(Share("ann", "auto"), 0.1, 0) for _ in range(20)]
    served = Counter(
        share.owner for share in compete(clock, [*many, (Share("bob", "auto"), 1, 0)], 1100)
    )
    assert served["ann"] * 0.1 == pytest.approx(served["bob"], rel=0.1)


async def identify(worker):
    return worker


def test_a_job_gets_the_kind_of_worker_that_it_asks_for():
    async def scenario():
        scheduler, cpu, gpu = Scheduler(), Worker(), Worker(gpu=True)
        scheduler.add(cpu)
        assert await scheduler.run(Share("ann", "gpu"), identify) is cpu
        scheduler.gpu_expected = True
        waiting = asyncio.create_task(scheduler.run(Share("ann", "gpu"), identify))
        await asyncio.sleep(0)
        assert await scheduler.run(Share("ann", "auto"), identify) is cpu
        scheduler.add(gpu)
        assert await waiting is gpu
        assert await scheduler.run(Share("ann", "auto"), identify) is cpu
        assert (
            await scheduler.run(Share("ann", "auto", gpu_pays=lambda wait: True), identify) is gpu
        )
        assert await scheduler.run(Share("ann", "cpu"), identify) is cpu
        scheduler.remove(cpu)
        assert await scheduler.run(Share("ann", "cpu"), identify) is gpu

    asyncio.run(scenario())


def test_a_free_gpu_goes_first_to_a_job_that_gains_by_it_and_else_lends_its_core():
    async def scenario():
        scheduler, gpu, release = Scheduler(), Worker(gpu=True), asyncio.Event()
        scheduler.add(Worker())
        await scheduler.start(Share("ann", "auto"), lambda worker: release.wait())
        small = scheduler.start(Share("bob", "auto"), identify)
        assert scheduler.load().waiting == {"cpu"}
        long = scheduler.start(Share("ann", "auto", gpu_pays=lambda wait: True), identify)
        assert scheduler.load().waiting == {"cpu", "auto"}
        scheduler.add(gpu)
        assert (long.done(), small.done(), scheduler.load().busy_gpus) == (True, False, 1)
        call = await small
        assert await call is gpu
        release.set()

    asyncio.run(scenario())


def test_a_retired_worker_ends_its_call_and_a_lost_one_gets_no_more():
    async def die(worker):
        raise WorkerLost

    async def scenario():
        scheduler, retired, lost = Scheduler(), Worker(), Worker()
        scheduler.add(retired)
        call = await scheduler.start(Share("ann", "auto"), identify)
        scheduler.remove(retired)
        assert not retired.killed
        await asyncio.shield(call)
        scheduler.add(lost)
        with pytest.raises(WorkerLost):
            await scheduler.run(Share("ann", "auto"), die)
        assert (retired.killed, lost.killed, scheduler.size) == (True, True, 0)

    asyncio.run(scenario())


def test_an_owners_users_get_equal_time_and_earn_it_no_more(clock):
    kim = [(Share("ann", "auto", user="kim"), 0.1, 0) for _ in range(20)]
    others = [(Share("ann", "auto", user="lee"), 0.5, 0), (Share("bob", "auto"), 0.5, 0)]
    served = Counter(share.user for share in compete(clock, kim + others, 800))
    assert served["kim"] * 0.1 == pytest.approx(served["lee"] * 0.5, rel=0.1)
    assert served[""] == pytest.approx(2 * served["lee"], rel=0.1)


def test_a_priority_passes_its_owners_jobs_and_nobody_elses(clock):
    usual, urgent, bobs = (
        Share("ann", "auto"),
        Share("ann", "auto", priority=1),
        Share("bob", "cpu"),
    )
    served = Counter(compete(clock, [(usual, 1, 0), (urgent, 1, 10), (bobs, 1, 0)], 112)[12:])
    assert (served[usual], served[urgent], served[bobs]) == (0, 50, 50)


def test_a_job_is_charged_what_workers_report_and_otherwise_by_the_clock(clock, monkeypatch):
    monkeypatch.setattr("quantinfer.workers.meter.time", clock)
    auto, on_gpu = Share("ann", "auto"), Share("ann", "gpu")

    def taking(seconds, reply):
        async def call(worker):
            clock.now += seconds
            if reply is None:
                assert auto.meter.read() == (0.75 + seconds, 2)
                raise MemoryError
            return reply

        return call

    async def scenario():
        scheduler = Scheduler()
        scheduler.add(Worker(gpu=True))
        for device, seconds, cpu_seconds in (("cpu", 1, 0.5), ("gpu (L4)", 2, 0.25)):
            chunk = Chunk(0, 1, [], [], seconds, device, cpu_seconds=cpu_seconds)
            await scheduler.run(auto, taking(seconds, chunk))
        with pytest.raises(MemoryError):
            await scheduler.run(auto.errand(), taking(4, None))
        await scheduler.run(on_gpu, taking(8, Finished(b"", 1, cpu_seconds=1)))

    asyncio.run(scenario())
    assert (auto.meter.read(), on_gpu.meter.read()) == ((4.75, 2), (1, 8))
