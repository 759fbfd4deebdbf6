"""The dispatcher's process, as `supervisor` starts it.

The first line of standard input holds its orders. The end of that input tells it to stop, so it
never outlives its parent, however the parent ends.
"""

import asyncio
import json
import logging
import os
import shutil
import signal
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from quantinfer.service import logs
from quantinfer.service.dispatcher.loop import Dispatcher
from quantinfer.service.settings import Settings
from quantinfer.service.store import Store
from quantinfer.workers import cluster
from quantinfer.workers.heap import starting_up
from quantinfer.workers.scratch import Scratch
from quantinfer.workers.sizing import Sizer

logger = logging.getLogger("quantinfer.service.dispatcher")

# Enough that slow writes to the blob store never leave a heartbeat without a thread.
_THREADS = 256


def main() -> None:
    orders = json.loads(sys.stdin.readline())
    settings, scratch = Settings(**orders["settings"]), Path(orders["scratch"])
    logs.configure(settings)
    status = 1
    try:
        with starting_up():
            store = Store(settings)
            store.signals.link(socket.socket(fileno=orders["signals"]))
            cluster_id = cluster.connect(settings.ray_address, settings.workers, scratch)
        embedded = None if settings.ray_address else Scratch(scratch)
        asyncio.run(_dispatch(orders["name"], store, cluster_id, embedded, settings))
        status = 0
    except Exception:
        logger.exception("The dispatcher cannot go on.")
    finally:
        cluster.disconnect(settings.ray_address)
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(status)


async def _dispatch(
    name: str, store: Store, cluster_id: str, scratch: Scratch | None, settings: Settings
) -> None:
    from quantinfer.workers.pool import RayPool

    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    loop.set_default_executor(ThreadPoolExecutor(_THREADS))
    # After Ray has started, for it installs a handler of its own.
    loop.add_signal_handler(signal.SIGTERM, stop.set)

    def await_end_of_input() -> None:
        os.read(sys.stdin.fileno(), 1)
        loop.call_soon_threadsafe(stop.set)

    threading.Thread(target=await_end_of_input, daemon=True).start()
    autoscaling = settings.autoscale_gpus, settings.autoscale_cpus, settings.idle_cpus
    pool = RayPool(cluster_id, Sizer(settings.workers, *autoscaling), scratch)
    await Dispatcher(name, store, pool, settings).run(stop)


if __name__ == "__main__":
    main()
