from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from pydantic import BaseModel, Field

from quantinfer.service import VERSION
from quantinfer.service.access import Service
from quantinfer.service.refusal import Refusal

router = APIRouter(tags=["operation"])


class Health(BaseModel):
    status: str = "ok"
    version: str = VERSION


class Readiness(Health):
    workers: int = Field(description="Workers that are ready, over all dispatchers.")


@router.get("/healthz")
async def get_health() -> Health:
    """The process answers."""
    return Health()


@router.get("/readyz")
def get_readiness(service: Service) -> Readiness:
    """The database answers, blobs can be written, and this process's dispatcher has a worker.

    A replica with the role `api` is ready without workers, for it can queue jobs and serve results.
    """
    living = service.store.dispatchers.living()
    service.store.blobs.probe()
    supervisor = service.supervisor
    if supervisor and not any(one.workers for one in living if one.name == supervisor.name):
        detail = "No worker is ready yet. Jobs are accepted, and wait in the queue."
        raise Refusal(503, "no_workers", detail)
    return Readiness(workers=sum(one.workers for one in living))


@router.get("/metrics", response_class=PlainTextResponse)
def get_metrics(request: Request) -> Response:
    """Prometheus metrics. They name no owner, job or dataset."""
    content = generate_latest(request.app.state.registry)
    return Response(content, media_type=CONTENT_TYPE_PLAIN_0_0_4)
