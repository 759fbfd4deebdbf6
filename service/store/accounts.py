"""Reading what owners have used, which `endings` adds up."""

from datetime import date, timedelta

import sqlalchemy as sa

from quantinfer.api_schemas.accounts import OwnerUsage, Usage, UsageRow
from quantinfer.service.store.database import Database
from quantinfer.service.store.quota import Quota
from quantinfer.service.store.schema import datasets, jobs, usage

_FIRST_DAY = date(1970, 1, 1)
_STORING = sa.union(sa.select(datasets.c.owner), sa.select(jobs.c.owner))


class Accounts:
    def __init__(self, database: Database, quota: Quota) -> None:
        self._database = database
        self._quota = quota

    def usage(self, owner: str | None, user: str | None, start: date, end: date) -> Usage:
        """Report the days from `start` to `end`, for one owner or with None for all."""
        days = usage.c.day.between((start - _FIRST_DAY).days, (end - _FIRST_DAY).days)
        query = sa.select(usage).where(days).order_by(*usage.primary_key)
        if owner is not None:
            query = query.where(usage.c.owner == owner)
        if user is not None:
            query = query.where(usage.c.user == user)
        rows = [
            UsageRow.model_validate(
                row._asdict() | {"day": _FIRST_DAY + timedelta(row.day), "user": row.user or None}
            )
            for row in self._database.rows(query)
        ]
        names = {row.owner for row in self._database.rows(_STORING)} if owner is None else {owner}
        totals = {
            name: OwnerUsage(
                owner=name,
                jobs=0,
                cpu_seconds=0,
                gpu_seconds=0,
                stored_bytes=self._quota.used(name),
            )
            for name in sorted(names | {row.owner for row in rows})
        }
        for row in rows:
            totals[row.owner].jobs += row.jobs
            totals[row.owner].cpu_seconds += row.cpu_seconds
            totals[row.owner].gpu_seconds += row.gpu_seconds
        return Usage(rows=rows, owners=list(totals.values()), quota_bytes=self._quota.limit)
