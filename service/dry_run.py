"""A dry run: the checks of a submission, and what the job would cost."""

import asyncio
from contextlib import suppress

from quantinfer.api_schemas.jobs import DryRun
from quantinfer.engine.jobs.footprint import IDLE_BYTES
from quantinfer.engine.jobs.registry import footprint_of
from quantinfer.service import intake, reuse
from quantinfer.service.json_body import parse_json
from quantinfer.service.offload import Lanes
from quantinfer.service.refusal import Refusal
from quantinfer.service.side_process import Context
from quantinfer.workers import trial

# For a turn in the lane and the trial together. It is below the time that proxies allow.
TRIAL_SECONDS = 45.0


async def try_job(lanes: Lanes, owner: str, body: bytes) -> DryRun:
    """Check a job, and time a sample of it unless that takes too long or too much memory."""
    answer, n_cells = await lanes.run(owner, len(body), _check, owner, body)
    try:
        with suppress(TimeoutError):
            async with asyncio.timeout(TRIAL_SECONDS):
                answer.cpu_seconds = await lanes.trials.run(owner, _time, owner, body, n_cells)
    except Refusal as refusal:
        if refusal.problem.code != "out_of_memory":
            raise
    return answer


def _checked(context: Context, owner: str, body: bytes) -> intake.Checked:
    _, fields = intake.split_options(parse_json(body))
    return intake.check_spec(context, fields, intake.dataset_finder(context, owner))


def _check(context: Context, owner: str, body: bytes) -> tuple[DryRun, int]:
    """Return all that needs no fit, and the number of cells in the job's design."""
    fields, spec, table, inputs, _ = _checked(context, owner, body)
    footprint = footprint_of(spec, inputs)
    fingerprint = reuse.fingerprint(fields, table)
    seed = None if fields.get("seed") is None else spec.seed
    identical = context.store.submissions.identical(owner, fingerprint, seed)
    answer = DryRun(
        method=spec.method,
        cpu_seconds=None,
        memory_bytes=round(IDLE_BYTES + footprint.peak),
        checkpoint_bytes=round(footprint.checkpoints.size),
        warnings=trial.own_inputs(inputs).warnings,
        reusable=identical[0].id if identical else None,
    )
    return answer, trial.design_cells(inputs)


def _time(context: Context, owner: str, body: bytes, n_cells: int) -> float:
    checked = _checked(context, owner, body)
    spec, table = checked.spec, checked.table
    # The trial builds its own.
    del checked
    with intake.dataset_errors():
        return trial.cpu_seconds(spec, table, context.settings.limits, n_cells)
