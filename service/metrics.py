"""Prometheus metrics: this replica's requests, and the whole service's queue and workers."""

import time
from collections.abc import Iterator
from typing import get_args

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from quantinfer.api_schemas.jobs import Status
from quantinfer.service.store import Store
from quantinfer.service.store.errors import Unavailable


def new_registry(store: Store) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_StoreCollector(store))
    ProcessCollector(registry=registry)
    return registry


class _StoreCollector(Collector):
    def __init__(self, store: Store) -> None:
        self._store = store

    def collect(self) -> Iterator[Metric]:
        up = "quantinfer_database_up", "Whether the database answers."
        try:
            census, living = self._store.jobs.census(), self._store.dispatchers.living()
        except Unavailable:
            yield GaugeMetricFamily(*up, 0)
            return
        yield GaugeMetricFamily(*up, 1)
        jobs = GaugeMetricFamily("quantinfer_jobs", "Jobs in the store.", labels=["status"])
        for status in get_args(Status):
            jobs.add_metric([status], census.jobs.get(status, 0))
        yield jobs
        yield GaugeMetricFamily(
            "quantinfer_queue_wait_seconds",
            "Age of the oldest job that has not started.",
            census.longest_wait,
        )
        yield GaugeMetricFamily("quantinfer_dispatchers", "Living dispatchers.", len(living))
        for family, name, description in (
            (GaugeMetricFamily, "workers", "Workers that are ready."),
            (GaugeMetricFamily, "busy_workers", "Workers that are computing."),
            (CounterMetricFamily, "busy_seconds", "Time that workers have spent computing."),
            (CounterMetricFamily, "lost_workers", "Workers that died or could not start."),
        ):
            metric = family(f"quantinfer_{name}", description, labels=["dispatcher"])
            for dispatcher in living:
                metric.add_metric([dispatcher.name], getattr(dispatcher, name))
            yield metric


class RequestMetrics:
    """Middleware that times each request up to the start of its response."""

    def __init__(self, app: ASGIApp, registry: CollectorRegistry) -> None:
        self._app = app
        self._seconds = Histogram(
            "quantinfer_request_seconds",
            "Time to the start of the response. A long poll includes its wait.",
            ["method", "route", "status"],
            registry=registry,
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started, observed = time.perf_counter(), False

        def observe(status: int) -> None:
            nonlocal observed
            observed = True
            # Never the path or an unknown method: labels must be few, and must not reveal ids.
            route = scope.get("route")
            known = scope["method"] in (getattr(route, "methods", None) or ())
            labels = (scope["method"], getattr(route, "path", "")) if known else ("other", "other")
            self._seconds.labels(*labels, status).observe(time.perf_counter() - started)

        async def sending(message: Message) -> None:
            if message["type"] == "http.response.start":
                observe(message["status"])
            await send(message)

        try:
            await self._app(scope, receive, sending)
        except Exception:
            if scope["type"] == "http" and not observed:
                observe(500)
            raise
