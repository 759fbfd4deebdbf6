"""One attempt at a claimed job, to whichever end it comes."""

import asyncio
import logging

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.problems import ProblemDocument
from quantinfer.api_schemas.specs import SPECS
from quantinfer.service import logs
from quantinfer.service.dispatcher.ledger import StoreLedger
from quantinfer.service.settings import Settings
from quantinfer.service.store import Store
from quantinfer.service.store.errors import LeaseLost, QuotaExceeded, Unavailable
from quantinfer.service.store.leases import Claim
from quantinfer.workers.messages import Finished, Order
from quantinfer.workers.runner import KillsWorkers, Paused, Pool, Runner
from quantinfer.workers.scheduler import Share

logger = logging.getLogger(__name__)

_OUTAGE_SECONDS = 2.0


class Attempt:
    """Starts on creation."""

    def __init__(self, claim: Claim, store: Store, pool: Pool, settings: Settings) -> None:
        self.claim = claim
        self.paused = False
        self._computing = True
        self.ledger = StoreLedger(store, claim)
        self._settings = settings
        key = f"{claim.id}-{claim.attempt}"
        self.runner = Runner(
            pool,
            Share(claim.owner, claim.device),
            Order(key, claim.spec, settings.limits, SPECS[claim.method].about.keeps_parts),
            self.ledger,
            tries=settings.max_attempts,
            chunk_seconds=settings.chunk_seconds,
        )
        self.task = asyncio.create_task(self._run())

    def pause(self) -> None:
        """Save the chunks under way, and hand the job back to the queue."""
        self.paused = True
        self.runner.pause()

    def drop(self) -> bool:
        """The lease is gone: stop computing. False if there was nothing left to stop."""
        return self._computing and self.task.cancel()

    async def _run(self) -> None:
        logs.job_id.set(self.claim.id)
        logger.info("Job started.", extra={"attempt": self.claim.attempt})
        try:
            finished = await self._compute()
        except LeaseLost:
            logger.info("Job dropped.")
        except (Paused, Unavailable) as reason:
            if isinstance(reason, Unavailable):
                await asyncio.sleep(_OUTAGE_SECONDS)
            await self.ledger.release()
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
        try:
            async with asyncio.timeout(self._settings.max_job_seconds - self.claim.run_seconds):
                return await self.runner.run()
        finally:
            self._computing = False

    def _explain(self, error: Exception) -> ProblemDocument:
        match error:
            case InputError():
                return ProblemDocument.of_input(error)
            case QuotaExceeded():
                return ProblemDocument.of(413, "quota_exceeded", str(error))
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
