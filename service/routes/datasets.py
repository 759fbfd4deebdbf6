from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from quantinfer.api_schemas.datasets import ReadOptions
from quantinfer.api_schemas.uploads import Dataset, DatasetPage
from quantinfer.service.access import Owner, Service
from quantinfer.service.backend import describe, unknown
from quantinfer.service.bodies import receive_file, scratch_file
from quantinfer.service.ids import is_id
from quantinfer.service.openapi import BYTES, request_body
from quantinfer.service.routes.paging import PAGE_SIZE, Cursor, Limit, cut

router = APIRouter(tags=["datasets"])

_FORM = {"type": "object", "properties": {"file": BYTES}, "required": ["file"]}


@router.post(
    "/v1/datasets",
    status_code=201,
    openapi_extra=request_body({"multipart/form-data": _FORM, "application/octet-stream": BYTES}),
)
async def upload_dataset(
    request: Request,
    response: Response,
    owner: Owner,
    service: Service,
    options: Annotated[ReadOptions, Query()],
) -> Dataset:
    """Store a data file. Its format is recognised by content. The same content gets the same id."""
    async with scratch_file(service.scratch) as path:
        await receive_file(request, path, service.limits.max_upload_bytes)
        dataset = await service.upload(owner, path, options)
    response.headers["Location"] = f"/v1/datasets/{dataset.id}"
    return dataset


@router.get("/v1/datasets")
def list_datasets(
    owner: Owner, service: Service, cursor: Cursor = None, limit: Limit = PAGE_SIZE
) -> DatasetPage:
    datasets, next_cursor = cut(service.store.datasets.page(owner, cursor, limit + 1), limit)
    return DatasetPage(datasets=[describe(one) for one in datasets], next_cursor=next_cursor)


@router.get("/v1/datasets/{dataset_id}")
def get_dataset(dataset_id: str, owner: Owner, service: Service) -> Dataset:
    dataset = service.store.datasets.get(owner, dataset_id) if is_id(dataset_id) else None
    if dataset is None:
        raise unknown("dataset")
    return describe(dataset)


@router.delete("/v1/datasets/{dataset_id}", status_code=204)
async def delete_dataset(dataset_id: str, owner: Owner, service: Service) -> None:
    """Refused with 409 while an unfinished job uses the dataset. Results are kept."""
    delete = service.store.datasets.delete
    blob = await service.write(delete, owner, dataset_id) if is_id(dataset_id) else None
    if blob is None:
        raise unknown("dataset")
    await service.remove_blobs(blob)
