"""On which device a worker computes a job's next chunk, and how long that chunk is."""

from quantinfer.engine.jobs.chunking import Chunker
from quantinfer.engine.jobs.device_choice import DeviceChoice
from quantinfer.workers.messages import Handle
from quantinfer.workers.scheduler import Scheduler, Share


class Placing:
    """Follows one job's chunks, and tells the scheduler through its share whether GPUs pay."""

    def __init__(self, scheduler: Scheduler, share: Share, chunker: Chunker, step: int) -> None:
        self.chunker = chunker
        self._scheduler, self._share = scheduler, share
        self._choice = DeviceChoice(step, scheduler.gpu_record)
        self._used: Handle | None = None
        if share.device == "auto":
            share.gpu_pays = self._gpu_pays

    def uses_gpu(self, worker: Handle) -> bool:
        """Return whether a worker is to compute on its GPU, and not on its core."""
        if not worker.gpu or self._share.device != "auto":
            return worker.gpu and self._share.device == "gpu"
        return self._choice.gpu_pays(self.chunker.left, self._worth(), worker)

    def take(self, on_gpu: bool) -> tuple[int, int]:
        stretch = self._scheduler.stretch
        if self._share.device != "auto":
            return self.chunker.take(on_gpu, self._scheduler.width(self._share), stretch)
        own = max(1.0, self._choice.speedup) if on_gpu else 1.0
        return self.chunker.take(on_gpu, max(1.0, self._worth() / own), stretch)

    def record(self, worker: Handle, on_gpu: bool, units: int, seconds: float) -> None:
        self.chunker.record(on_gpu, units, seconds)
        if not on_gpu:
            self._choice.record_core(units, seconds)
        elif self._share.device == "auto":
            self._used = worker
            self._choice.record_gpu(worker, units, seconds)

    def _gpu_pays(self, wait: float | None) -> bool:
        if wait is None:
            return self._choice.gpu_pays(self.chunker.left, self._worth(), self._used)
        return self._choice.gpu_pays(self.chunker.left, self._worth(), wait=wait)

    def _worth(self) -> float:
        return self._choice.worth(*self._scheduler.workers_for(self._share))
