"""Reading a batch, and checking its items so that each fails alone. Runs in a side process."""

import json
import logging
from collections import Counter
from contextlib import suppress
from typing import Any, NamedTuple

from pydantic import ValidationError

from quantinfer.api_schemas.batches import BatchRequest
from quantinfer.api_schemas.errors import InputError, first_fault
from quantinfer.api_schemas.jobs import JobOptions
from quantinfer.api_schemas.problems import ProblemDocument
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.service import intake
from quantinfer.service.json_body import parse_json
from quantinfer.service.side_process import Context, TooHeavy
from quantinfer.service.store.errors import StoreError
from quantinfer.service.store.submissions import NewJob

logger = logging.getLogger(__name__)

# To a turn in a lane, which then lasts about half a second on data of ordinary size.
ITEMS_AT_ONCE = 250


class Items(NamedTuple):
    """A batch's own metadata, and each of its items as JSON, with the defaults filled in."""

    metadata: dict[str, str]
    items: list[bytes]


def read_request(context: Context, body: bytes) -> Items:
    """Split a batch into its items, or refuse it for a fault that is not one item's."""
    given = {name: value for name, value in parse_json(body).items() if value is not None}
    try:
        request = BatchRequest.model_validate(given)
    except ValidationError as error:
        raise first_fault(error, "invalid_request") from None
    settings, defaults = context.settings, request.defaults
    most = min(settings.max_queued_jobs_per_owner, settings.max_queued_jobs)
    if len(request.jobs) > most:
        message = (
            f"A batch holds at most {most:,} jobs, as many as you may have waiting. "
            "Split this one, or raise QUANTINFER_MAX_QUEUED_JOBS_PER_OWNER."
        )
        raise InputError("limit_exceeded", message, "jobs")
    if defaults.get("data") is not None:
        message = "Data that jobs share are stored once: upload them, and give their `dataset`."
        raise InputError("invalid_request", message, "defaults.data")
    if len(body) + len(json.dumps(defaults)) * len(request.jobs) > settings.max_request_bytes:
        message = (
            "With its defaults in each job, the batch is over the limit of "
            f"{settings.max_request_bytes:,} bytes. "
            "Split it, or raise QUANTINFER_MAX_REQUEST_BYTES."
        )
        raise InputError("limit_exceeded", message, "defaults")
    items = [_with_defaults(item, defaults) for item in request.jobs]
    _require_distinct_ids(items)
    return Items(request.metadata, [json.dumps(item).encode() for item in items])


def _with_defaults(item: Any, defaults: dict[str, Any]) -> Any:
    if not isinstance(item, dict):
        return item
    own, shared = item.get("metadata"), defaults.get("metadata")
    if isinstance(own, dict) and isinstance(shared, dict):
        return defaults | item | {"metadata": shared | own}
    return defaults | item


def _require_distinct_ids(items: list[Any]) -> None:
    """Results are looked up by these, so no item can be said to be the one at fault."""
    ids = (item.get("custom_id") for item in items if isinstance(item, dict))
    for custom_id, count in Counter(one for one in ids if isinstance(one, str)).most_common(1):
        if count > 1:
            message = f"{count:,} jobs have the custom_id {custom_id[:200]!r}. Give each its own."
            raise InputError("duplicate_custom_id", message, "jobs")


def check_items(context: Context, owner: str, items: list[bytes]) -> list[NewJob]:
    """Return a job for each item: one to queue, or one with the error that it fails with."""
    if context.quick and len(items) > intake.QUICK_JOBS:
        raise TooHeavy
    blob_of = intake.dataset_finder(context, owner)

    def check(item: bytes) -> NewJob:
        try:
            if not isinstance(fields := json.loads(item), dict):
                message = 'A job is a JSON object, such as {"method": "fit", ...}.'
                raise InputError("invalid_spec", message)
            return intake.check_job(context, owner, fields, blob_of)
        except InputError as error:
            return fail_item(context, item, ProblemDocument.of_input(error))
        except (StoreError, MemoryError):
            raise
        except Exception:
            detail = "quantinfer has a fault. Its log has the details, under this job's id."
            failed = fail_item(context, item, ProblemDocument.of(500, "internal_error", detail))
            logger.exception("Job could not be checked.", extra={"job_id": failed.id})
            return failed

    new: list[NewJob] = []
    try:
        for item in items:
            new.append(check(item))
    except BaseException:
        intake.remove_blobs_of(context.store.blobs, new)
        raise
    return new


def fail_item(context: Context, item: bytes, problem: ProblemDocument) -> NewJob:
    """Return the job of a faulty item. It keeps its spec and each of its options that is valid."""
    fields = json.loads(item)
    fields = fields if isinstance(fields, dict) else {}
    for name in JobOptions.model_fields.keys() & fields.keys():
        try:
            intake.split_options({name: fields[name]})
        except InputError:
            del fields[name]
    options, fields = intake.split_options(fields)
    spec = None
    with suppress(InputError):
        spec = parse_spec(fields)
    return intake.row_of(options, spec, fields)._replace(error=problem.model_dump_json())
