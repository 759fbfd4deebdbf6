"""The HTTP application."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import FastAPI
from fastapi.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp

from quantinfer.service import VERSION, metrics, openapi, problems, web
from quantinfer.service.backend import Backend
from quantinfer.service.dispatcher.supervisor import Supervisor
from quantinfer.service.prefix import PathPrefix
from quantinfer.service.request_ids import HEADER, RequestIds
from quantinfer.service.routes import (
    accounts,
    admin,
    batches,
    datasets,
    health,
    jobs,
    predictions,
    simulations,
)
from quantinfer.service.settings import Settings
from quantinfer.service.store import Store


class _Application(FastAPI):
    def build_middleware_stack(self) -> ASGIApp:
        # Outside the handler of unforeseen errors, which no ordinary middleware is.
        return RequestIds(super().build_middleware_stack())


def create_app(store: Store, settings: Settings, supervisor: Supervisor | None = None) -> FastAPI:
    """The application reports on `supervisor`'s dispatcher, and stops it when it stops itself."""
    backend = Backend(store, settings, supervisor)

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        backend.start()
        yield
        await asyncio.to_thread(backend.stop)

    app = _Application(
        title="quantinfer",
        summary="Inference on quantile regression processes with clustered data.",
        version=VERSION,
        docs_url=None,
        redoc_url=None,
        responses=openapi.PROBLEMS,
        generate_unique_id_function=lambda route: route.name,
        lifespan=lifespan,
    )
    app.state.backend = backend
    app.state.registry = metrics.new_registry(store)
    problems.install(app)
    openapi.complete(app)
    app.add_middleware(metrics.RequestMetrics, app.state.registry)
    app.add_middleware(PathPrefix, settings.root_path)
    if settings.allowed_origins:
        app.add_middleware(
            CORSMiddleware,
            allow_origins=settings.allowed_origins,
            allow_methods=["GET", "POST", "DELETE"],
            allow_headers=["Authorization", "Idempotency-Key", HEADER],
            expose_headers=["Location", "Retry-After", HEADER],
        )
    if settings.role != "dispatcher":
        for module in (jobs, batches, predictions, simulations, datasets, accounts, admin):
            app.include_router(module.router)
        web.install(app)
    app.include_router(health.router)
    return app
