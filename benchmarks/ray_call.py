"""Prints the CPU seconds that one call to a real worker through Ray costs the caller.

Each call computes a chunk of one draw. The time is that of all the caller's threads.
"""

import asyncio
import json
import os
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import workloads
from benchmarks.capacity import SMALL
from benchmarks.timing import scaled
from quantinfer.api_schemas.limits import Limits
from quantinfer.workers import cluster
from quantinfer.workers.messages import Handle, Order, PackedJob, Replay
from quantinfer.workers.parcels import Parcel, call_with
from quantinfer.workers.worker import Worker


async def measure(count: int) -> float:
    from quantinfer.workers.pool import RayWorker

    workers, replay = [RayWorker(gpu=False) for _ in range(2)], Replay(60, {})
    await asyncio.gather(*(worker.greet() for worker in workers))
    spec = SMALL | {"data": workloads.grouped_frame(100).to_dict("list"), "draws": 10**6}
    order = Order("job", json.dumps(spec), None, replay)
    prepared = (await workers[0].call(Worker.begin, {}, [order], Limits(), 0, 0))["job"]
    assert isinstance(prepared, PackedJob), prepared
    parcel = Parcel(prepared.packed, prepared.packed.size)

    async def keep_calling(worker: Handle, calls: int) -> None:
        for draw in range(calls):
            await call_with([parcel], worker, Worker.chunk, draw, draw + 1, replay)

    await asyncio.gather(*(keep_calling(worker, 20) for worker in workers))
    started = time.process_time()
    await asyncio.gather(*(keep_calling(worker, count // 2) for worker in workers))
    return (time.process_time() - started) / count


if __name__ == "__main__":
    status = 1
    with tempfile.TemporaryDirectory(prefix="qi", dir="/tmp") as scratch:
        try:
            cluster.connect(None, 2, Path(scratch))
            print(asyncio.run(measure(scaled(3000))), flush=True)
            status = 0
        except Exception:
            sys.excepthook(*sys.exc_info())
        finally:
            cluster.disconnect(None)
    os._exit(status)
