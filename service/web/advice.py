"""Advice on the choice of a method, by route."""

from fastapi import APIRouter, Request

from quantinfer.api_schemas.advice import Advice, AdviceRequest
from quantinfer.api_schemas.errors import InputError
from quantinfer.engine.advice import advise, parse_request
from quantinfer.engine.data import table_from_columns
from quantinfer.service import intake
from quantinfer.service.access import Owner, Service
from quantinfer.service.bodies import read_body
from quantinfer.service.json_body import parse_json
from quantinfer.service.openapi import request_body
from quantinfer.service.side_process import Context

router = APIRouter(tags=["advice"])


@router.post(
    "/v1/advice",
    openapi_extra=request_body({"application/json": AdviceRequest.model_json_schema()}),
)
async def get_advice(request: Request, owner: Owner, service: Service) -> Advice:
    """Describe the clusters, and say which method suits them. Nothing is fitted or stored."""
    body = await read_body(request, service.settings.max_request_bytes)
    return await service.lanes.run(owner, len(body), advise_on, owner, body)


def advise_on(context: Context, owner: str, body: bytes) -> Advice:
    request, limits = parse_request(parse_json(body)), context.settings.limits
    if request.dataset is None:
        table = None if request.data is None else table_from_columns(request.data, limits)
        return advise(table, request, limits)
    if request.data is not None:
        raise InputError("two_datasets", "Give a dataset or inline data, not both.", "data")
    return intake.with_table(context, owner, request.dataset, advise, request, limits)
