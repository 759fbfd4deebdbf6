"""The whole service but Ray, on threads of the test's process and a free port."""

import asyncio
import threading
import time
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass

import httpx
from fastapi import FastAPI

from quantinfer.service.app import create_app
from quantinfer.service.dispatcher.loop import Dispatcher
from quantinfer.service.server import Server, listen
from quantinfer.service.settings import Settings
from quantinfer.service.store import Store
from tests.service.threads import ThreadPool

# Only a test that fails waits this long.
PATIENCE = 300


def until(condition, what="the condition"):
    """Return the first true value of `condition()`."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value


class Client(httpx.Client):
    def __init__(self, url, key=None):
        headers = {"Authorization": f"Bearer {key}"} if key else {}
        super().__init__(base_url=url, headers=headers, timeout=2 * PATIENCE, trust_env=False)

    def upload(self, content, **options):
        reply = self.post("/v1/datasets", content=content, params=options)
        assert reply.status_code == 201, reply.text
        return reply.json()["id"]

    def submit(self, spec):
        reply = self.post("/v1/jobs", json=spec)
        assert reply.status_code == 202, reply.text
        return reply.json()["id"]

    def job(self, job_id, wait=0):
        reply = self.get(f"/v1/jobs/{job_id}", params={"wait": wait})
        assert reply.status_code == 200, reply.text
        return reply.json()

    def result(self, job_id):
        job = self.job(job_id, wait=PATIENCE)
        assert job["status"] == "succeeded", job
        return self.get(f"/v1/jobs/{job_id}/result").json()

    def run(self, spec):
        return self.result(self.submit(spec))


@dataclass
class Service:
    url: str
    client: Client
    store: Store
    settings: Settings
    app: FastAPI
    pool: ThreadPool


@contextmanager
def running_dispatcher(store, settings, pool, name="test"):
    async def dispatch():
        controls.extend([asyncio.get_running_loop(), stop := asyncio.Event()])
        await Dispatcher(name, store, pool, settings).run(stop)

    controls = []
    thread = threading.Thread(target=asyncio.run, args=[dispatch()], daemon=True)
    thread.start()
    try:
        until(lambda: any(one.name == name for one in store.dispatchers.living()), "the dispatcher")
        yield
    finally:
        loop, stop = controls
        loop.call_soon_threadsafe(stop.set)
        thread.join()


@contextmanager
def running_service(data_dir, workers=1, spare=False, **settings):
    """With no workers there is no dispatcher, and jobs stay queued."""
    settings = Settings(**{"data_dir": data_dir, "role": "api", "intake_processes": 0} | settings)
    with ExitStack() as stack:
        store = stack.enter_context(closing(Store.open(settings)))
        listener = stack.enter_context(listen("127.0.0.1", 0))
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        pool = ThreadPool(workers, spare)
        if workers:
            stack.enter_context(running_dispatcher(store, settings, pool))
        app = create_app(store, settings)
        server = Server(app, settings)
        thread = threading.Thread(target=server.run, args=[[listener]], daemon=True)
        thread.start()
        stack.callback(thread.join)
        stack.callback(setattr, server, "should_exit", True)
        until(lambda: server.started, "the server")
        yield Service(url, stack.enter_context(Client(url)), store, settings, app, pool)
