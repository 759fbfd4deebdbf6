"""One attempt at a claimed job, to whichever end it comes."""

import asyncio
import logging
import math
from collections.abc import Callable
from typing import NamedTuple

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.problems import ProblemDocument
from quantinfer.service import logs
from quantinfer.service.dispatcher.ledger import Books, StoreLedger
from quantinfer.service.settings import Settings
from quantinfer.service.store.errors import LeaseLost, QuotaExceeded
from quantinfer.service.store.leases import Claim
from quantinfer.workers.calls import KillsWorkers, Paused
from quantinfer.workers.groups import Groups
from quantinfer.workers.messages import Finished
from quantinfer.workers.meter import Meter
from quantinfer.workers.parcels import Pool
from quantinfer.workers.runner import Runner
from quantinfer.workers.scheduler import Share

logger = logging.getLogger(__name__)

# A job that looked small is still brief if it has no more than this many chunks.
_FEW_CHUNKS = 4


class Context(NamedTuple):
    """What the attempts of one dispatcher share."""

    books: Books
    pool: Pool
    groups: Groups
    settings: Settings


class _NoPlace(Exception):
    """A job that looked small is long, and the dispatcher holds as many long ones as it may."""


class Attempt:
    """Starts on creation. `admit` says whether the job may go on to be computed in chunks."""

    def __init__(
        self,
        claim: Claim,
        claimed_at: float,
        context: Context,
        in_group: bool,
        admit: Callable[["Attempt"], bool],
    ) -> None:
        self.claim = claim
        self.paused = False
        self.meter = Meter(claim.cpu_seconds, claim.gpu_seconds)
        # When the lease was last renewed, and the progress that the database last heard of.
        self.renewed_at = claimed_at
        self.reported = 0, self.meter.read()
        self.ledger = StoreLedger(context.books, claim, self.meter)
        share = Share(
            claim.owner,
            claim.device,
            brief=claim.small,
            user=claim.user,
            priority=claim.priority,
            meter=self.meter,
        )
        self.runner = Runner(
            context.pool,
            context.groups,
            share,
            self.ledger,
            tries=context.settings.max_attempts,
            chunk_seconds=context.settings.chunk_seconds,
        )
        self._settings = context.settings
        self._in_group = in_group
        self._admit = admit
        self._computing = True
        self.task = asyncio.create_task(self._run())

    @property
    def log_fields(self) -> dict[str, str | None]:
        """What names the job in a line that is logged outside its task."""
        return {"job_id": self.claim.id, "request_id": self.claim.request_id}

    def pause(self) -> None:
        """Save the chunks under way, and hand the job back to the queue."""
        self.paused = True
        self.runner.pause()

    def drop(self) -> bool:
        """The lease is gone: stop computing. False if there was nothing left to stop."""
        return self._computing and self.task.cancel()

    async def _run(self) -> None:
        logs.job_id.set(self.claim.id)
        logs.request_id.set(self.claim.request_id)
        logger.info("Job started.", extra={"attempt": self.claim.attempt})
        try:
            finished = await self._compute()
        except LeaseLost:
            logger.info("Job dropped.")
        except Paused:
            await self.ledger.release()
            logger.info("Job returned to the queue.")
        except _NoPlace:
            await self.ledger.release_as_long()
            logger.info("Job returned to the queue.")
        except Exception as error:
            problem = self._explain(error)
            if await self.ledger.fail(problem):
                unforeseen = error if problem.code == "internal_error" else None
                logger.warning("Job failed.", extra={"code": problem.code}, exc_info=unforeseen)
        else:
            if await self.ledger.succeed(finished):
                logger.info("Job succeeded.")

    async def _compute(self) -> Finished:
        finished = None
        try:
            async with asyncio.timeout(self._time_limit() - self.claim.run_seconds):
                finished = await self._begin_and_complete()
                return finished
        finally:
            self._computing = False
            self.runner.close(abandoned=finished is None)
            self.ledger.release_table()

    def _time_limit(self) -> float:
        return min(self._settings.max_job_seconds, self.claim.time_limit or math.inf)

    async def _begin_and_complete(self) -> Finished:
        claim, share = self.claim, self.runner.share
        begun = await self.runner.begin(f"{claim.id}-{claim.attempt}", claim.spec, self._in_group)
        if isinstance(begun, Finished):
            return begun
        self.ledger.release_table()
        # A step of one unit says only that a unit takes a second or more.
        few = _FEW_CHUNKS * begun.step * self._settings.chunk_seconds
        share.brief = share.brief and begun.step > 1 and begun.total <= few
        if not self._admit(self):
            raise _NoPlace
        begun = await self.runner.hold(begun)
        return await self.runner.complete(begun)

    def _explain(self, error: Exception) -> ProblemDocument:
        match error:
            case InputError():
                return ProblemDocument.of_input(error)
            case QuotaExceeded():
                return ProblemDocument.of(413, "quota_exceeded", str(error))
            case TimeoutError() if self._time_limit() == self.claim.time_limit:
                detail = (
                    f"The job ran for its time_limit of {self.claim.time_limit:,g} seconds. "
                    "Ask for fewer draws or replications, or allow it more time."
                )
                return ProblemDocument.of(422, "time_limit", detail, "time_limit")
            case TimeoutError():
                code = "time_limit"
                detail = (
                    f"The job ran for its limit of {self._settings.max_job_seconds:,g} seconds. "
                    "Ask for fewer draws or replications, or raise QUANTINFER_MAX_JOB_SECONDS."
                )
            case KillsWorkers():
                code = "worker_lost"
                detail = (
                    f"A worker died on the same part of this job {self._settings.max_attempts} "
                    "times. The usual cause is too little memory: use fewer rows, terms or "
                    "quantiles, or larger workers."
                )
            case MemoryError():
                code = "out_of_memory"
                detail = "The job needs more memory than there is. Use fewer rows or terms."
            case FileNotFoundError():
                code = "data_lost"
                detail = "The job's data are not in the blob store. Upload and submit them again."
            case _:
                code = "internal_error"
                detail = (
                    "quantinfer has a fault. The service's log has the details, under the id "
                    f"{self.claim.id}."
                )
        return ProblemDocument.of(500, code, detail)
