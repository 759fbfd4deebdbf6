from datetime import UTC, date, datetime, timedelta
from typing import Annotated

from fastapi import APIRouter, Depends, Query

from quantinfer.api_schemas.accounts import Usage
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.jobs import Name
from quantinfer.service.access import Owner, Service
from quantinfer.service.routes.parameters import only_known_parameters

router = APIRouter(tags=["usage"], dependencies=[Depends(only_known_parameters)])

_USUAL_DAYS, _MOST_DAYS = 31, 366


async def _days(
    start: Annotated[date | None, Query(description="By default, 30 days before `end`.")] = None,
    end: Annotated[date | None, Query(description="The last day; by default today.")] = None,
) -> tuple[date, date]:
    end = end or datetime.now(UTC).date()
    start = start or end - min(timedelta(_USUAL_DAYS - 1), end - date.min)
    if not 0 <= (end - start).days < _MOST_DAYS:
        message = f"Ask for 1 to {_MOST_DAYS} days: `start` is the first, and `end` the last."
        raise InputError("invalid_request", message, "start")
    return start, end


Days = Annotated[tuple[date, date], Depends(_days)]


@router.get("/v1/usage")
def get_usage(owner: Owner, service: Service, days: Days, user: Name | None = None) -> Usage:
    """Your CPU and GPU seconds and stored bytes, by day and user."""
    return service.store.accounts.usage(owner, user, *days)
