"""The fitted quantiles of new rows, for clients that have no engine of their own."""

from typing import Annotated

from fastapi import APIRouter, Depends, Query, Response
from pydantic import BaseModel, Field

from quantinfer.api_schemas.results import Result
from quantinfer.engine.data import Table
from quantinfer.engine.formula import fitted
from quantinfer.service import intake
from quantinfer.service.access import Owner, Service
from quantinfer.service.routes.parameters import only_known_parameters
from quantinfer.service.side_process import Context

router = APIRouter(tags=["jobs"], dependencies=[Depends(only_known_parameters)])


class FittedQuantiles(BaseModel):
    quantiles: list[float]
    values: list[list[float | None]] = Field(
        description="A list for each quantile, over the rows. Null where a row lacks a regressor."
    )


@router.get("/v1/jobs/{job_id}/predict", response_model=FittedQuantiles)
async def predict(
    job_id: str,
    owner: Owner,
    service: Service,
    dataset: Annotated[str, Query(description="The id of an upload that holds the new rows.")],
    rearrange: Annotated[bool, Query(description="Sort a row's quantiles if they cross.")] = True,
) -> Response:
    """The fitted quantiles of each row of a dataset, from the model in a job's result."""
    result = await service.result(owner, job_id)
    content = await service.lanes.run(
        owner, len(result), _predict, owner, result, dataset, rearrange
    )
    return Response(content, media_type="application/json")


def _predict(context: Context, owner: str, document: bytes, dataset: str, rearrange: bool) -> str:
    result = Result.model_validate_json(document)

    def on_table(table: Table) -> str:
        values = fitted.predict(result, table, context.settings.limits)
        if rearrange:
            values = fitted.rearranged(values, result.quantiles)
        found = FittedQuantiles(quantiles=result.quantiles, values=values.T.tolist())
        return found.model_dump_json()

    return intake.with_table(context, owner, dataset, on_table)
