"""What only an administrator can do, who can also make a key for any owner and so reach all."""

import logging
from typing import Annotated

from fastapi import APIRouter, Depends, Query, Request, Response
from pydantic import ValidationError

from quantinfer.api_schemas.accounts import (
    Key,
    KeyList,
    KeyRequest,
    NewKey,
    OwnedJob,
    OwnedJobPage,
    Usage,
)
from quantinfer.api_schemas.errors import first_fault
from quantinfer.api_schemas.jobs import Name
from quantinfer.service.access import Administrator, Service, administrator
from quantinfer.service.bodies import read_body
from quantinfer.service.ids import is_id
from quantinfer.service.json_body import parse_json
from quantinfer.service.openapi import reference, request_body
from quantinfer.service.refusal import Refusal
from quantinfer.service.routes.accounts import Days
from quantinfer.service.routes.paging import PAGE_SIZE, Cursor, Limit, cut
from quantinfer.service.routes.parameters import BY_METADATA, Chosen, only_known_parameters
from quantinfer.service.store.keys import id_of

logger = logging.getLogger(__name__)

router = APIRouter(
    tags=["administration"], dependencies=[Depends(administrator), Depends(only_known_parameters)]
)

_LARGEST_BODY_BYTES = 2**12


async def _any_job(job_id: str, service: Service) -> OwnedJob:
    job = await service.read(service.store.jobs.of_anyone, job_id) if is_id(job_id) else None
    if job is None:
        raise Refusal(404, "unknown_job", "No job has this id.")
    return job


async def _key(key_id: str, service: Service) -> Key:
    plain = key_id.isascii() and key_id.isalnum()
    key = await service.read(service.store.keys.get, key_id) if plain else None
    if key is None:
        raise Refusal(404, "unknown_key", "No key has this id. GET /v1/admin/keys lists them.")
    return key


@router.get("/v1/admin/jobs", openapi_extra=BY_METADATA)
def list_all_jobs(
    service: Service,
    chosen: Chosen,
    owner: Name | None = None,
    cursor: Cursor = None,
    limit: Limit = PAGE_SIZE,
) -> OwnedJobPage:
    """The jobs of every owner, or of one."""
    found = service.store.jobs.page_of_anyone(owner, chosen, cursor, limit + 1)
    jobs, next_cursor = cut(found, limit)
    return OwnedJobPage(jobs=jobs, next_cursor=next_cursor)


@router.get("/v1/admin/jobs/{job_id}")
async def get_any_job(job_id: str, service: Service) -> OwnedJob:
    return await _any_job(job_id, service)


@router.post("/v1/admin/jobs/{job_id}/cancel")
async def cancel_any_job(job_id: str, admin: Administrator, service: Service) -> OwnedJob:
    """Stop a job of any owner. One that has already ended is returned as it is."""
    job = await _any_job(job_id, service)
    if not job.finished:
        await service.write(service.store.jobs.cancel, job.owner, job.id)
        logger.info("Job cancelled by an administrator.", extra={"job_id": job.id} | _by(admin))
    return await _any_job(job_id, service)


@router.get("/v1/admin/usage")
def get_all_usage(
    service: Service, days: Days, owner: Name | None = None, user: Name | None = None
) -> Usage:
    """The usage of every owner, or of one."""
    return service.store.accounts.usage(owner, user, *days)


@router.post(
    "/v1/admin/keys",
    status_code=201,
    openapi_extra=request_body({"application/json": reference("KeyRequest")}),
)
async def create_key(
    request: Request, response: Response, admin: Administrator, service: Service
) -> NewKey:
    """Make a key. Only its hash is stored, so its `secret` is shown this once."""
    try:
        asked = KeyRequest.model_validate(parse_json(await read_body(request, _LARGEST_BODY_BYTES)))
    except ValidationError as error:
        raise first_fault(error, "invalid_request") from None
    create = service.store.keys.create
    secret = await service.write(create, asked.owner, asked.admin, asked.expires_at)
    key = await _key(id_of(secret), service)
    logger.info("Key created.", extra={"key_id": key.id, "owner": key.owner} | _by(admin))
    response.headers["Cache-Control"] = "no-store"
    return NewKey(**dict(key), secret=secret)


@router.get("/v1/admin/keys")
def list_keys(service: Service, owner: Name | None = None) -> KeyList:
    return KeyList(keys=service.store.keys.all(owner))


@router.post("/v1/admin/keys/{key_id}/revoke")
async def revoke_key(
    key_id: str,
    admin: Administrator,
    service: Service,
    keep_jobs: Annotated[bool, Query(description="Let the jobs that came with it run on.")] = False,
) -> Key:
    """End a key at once, and cancel the unfinished jobs that were submitted with it."""
    key = await _key(key_id, service)
    await service.write(service.store.keys.revoke, key.id, keep_jobs)
    logger.info("Key revoked.", extra={"key_id": key.id, "owner": key.owner} | _by(admin))
    return await _key(key_id, service)


def _by(admin: Administrator) -> dict[str, str | None]:
    return {"admin_key_id": admin.key_id}
