"""Computes a job's chunks in this process's threads, and on a GPU once that ends the job sooner."""

import logging
import time
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import TYPE_CHECKING, Any, NamedTuple

from quantinfer.engine import devices
from quantinfer.engine.devices import GpuUnusable
from quantinfer.engine.jobs.chunking import Chunker
from quantinfer.engine.jobs.device_choice import DeviceChoice, GpuRecord
from quantinfer.engine.jobs.gpu_process import GpuProcess
from quantinfer.engine.jobs.protocol import Part

if TYPE_CHECKING:
    from quantinfer.engine.jobs.job import PreparedJob

logger = logging.getLogger(__name__)

# A chunk is meant to take this long.
CHUNK_SECONDS = 1.0
# Each thread, and the GPU, runs at most this many chunks ahead of their reader.
_AHEAD, _GPU_AHEAD = 2, 4


class Computed(NamedTuple):
    part: Part
    stop: int
    seconds: float
    gpu: str | None = None  # its name, if the GPU's process made the part


class _Experience:
    """What this process has learnt of its GPU, for later jobs."""

    record = GpuRecord()
    # To start the GPU's process and have it check itself.
    start_seconds = 6.0
    unusable = False


class Chunks:
    """A job's chunks, `threads` at a time. Each has `step` units, or else about a second's."""

    def __init__(
        self,
        job: "PreparedJob",
        compute: Callable[[int, int], Part],
        threads: int,
        step: int | None,
    ) -> None:
        self._job, self._compute, self._threads = job, compute, threads
        total, own_step = job.work
        self._chunker = Chunker(total, own_step, [], CHUNK_SECONDS, job.most_units)
        self._ranges = job.work._replace(step=step).ranges() if step else None
        self._choice = DeviceChoice(own_step, _Experience.record)
        self._may_add_gpu = job.spec.device == "auto" and not step
        self._gpu: _Gpu | None = None

    def in_order(self) -> Generator[Computed, None, None]:
        """Yield the chunks in order. JAX and NumPy compute outside the GIL."""
        pool = ThreadPoolExecutor(self._threads)
        on_cores: set[Future[Computed]] = set()
        coming: deque[Future[Computed]] = deque()
        try:
            while True:
                while len(on_cores) < _AHEAD * self._threads and (units := self._take()):
                    if not coming and self._is_alone(units):
                        yield self._on_core(*units)
                        self._consider_gpu()
                        continue
                    coming.append(pool.submit(self._on_core, *units))
                    on_cores.add(coming[-1])
                if not coming:
                    return
                self._consider_gpu()
                if self._gpu and self._gpu.is_free() and len(coming) - len(on_cores) < _GPU_AHEAD:
                    coming.extend(self._give_to_gpu(self._gpu))
                on_gpu = self._gpu.under_way() if self._gpu else []
                wait([coming[0], *on_gpu], return_when=FIRST_COMPLETED)
                if coming[0].done():
                    on_cores.discard(coming[0])
                    yield coming.popleft().result()
        finally:
            if self._gpu:
                self._gpu.close()
            pool.shutdown(cancel_futures=True)

    def _is_alone(self, units: tuple[int, int]) -> bool:
        """Return whether nothing could run beside a chunk, which then needs no other thread."""
        return units == (0, self._job.work.total) or (self._threads == 1 and not self._gpu)

    def _take(self) -> tuple[int, int] | None:
        """Return the next range of units for a core, or None if none is left."""
        if self._ranges is not None:
            return next(self._ranges, None)
        if not self._chunker:
            return None
        return self._chunker.take(self._job.spec.device == "gpu", self._worth())

    def _worth(self) -> float:
        """Return the job's computing power in cores, counting a GPU that is ready by
        its speed-up.
        """
        if self._gpu and self._gpu.is_ready():
            return self._threads + self._choice.speedup
        return self._threads

    def _on_core(self, start: int, stop: int) -> Computed:
        """Compute a range of units in this thread, and record how long that took."""
        started = time.perf_counter()
        part = self._compute(start, stop)
        seconds = time.perf_counter() - started
        self._choice.record_core(stop - start, seconds)
        if self._job.spec.device == "gpu":
            self._chunker.record(True, stop - start, seconds)
        return Computed(part, stop, seconds)

    def _consider_gpu(self) -> None:
        """Start the GPU's process, once, if it pays by the pace of the cores so far."""
        if not self._may_add_gpu or _Experience.unusable:
            return
        if self._choice.gpu_pays(self._chunker.left, self._threads, wait=_Experience.start_seconds):
            self._may_add_gpu = False
            if devices.may_have_gpu():
                self._gpu = _Gpu(self._job, self._choice, self._chunker, self._compute)

    def _give_to_gpu(self, gpu: "_Gpu") -> list[Future[Computed]]:
        """Start the next chunk on the GPU, or close the GPU if it no longer ends the job sooner."""
        if not self._chunker or not self._choice.gpu_pays(self._chunker.left, self._threads, gpu):
            gpu.close()
            self._gpu = None
            return []
        return [gpu.submit(*self._chunker.take(True, self._worth() / self._choice.speedup))]


class _Gpu:
    """A GPU's part in a job. It gets no chunk until it has compiled and been timed on a spare one.

    So the job never waits for a GPU that is slow to start, and a GPU that breaks costs one chunk.
    """

    def __init__(
        self,
        job: "PreparedJob",
        choice: DeviceChoice,
        chunker: Chunker,
        on_core: Callable[[int, int], Part],
    ) -> None:
        self._job, self._choice, self._chunker, self._on_core = job, choice, chunker, on_core
        self._process, self._thread = GpuProcess(), ThreadPoolExecutor(1)
        self._name: str | None = None
        self._closed = False
        self._task: Future[Any] = self._thread.submit(self._get_ready)

    def is_ready(self) -> bool:
        """Whether it has passed its check and compiled the job."""
        return self._name is not None

    def is_free(self) -> bool:
        """Whether it is ready, and has no chunk under way."""
        return self.is_ready() and self._task.done()

    def under_way(self) -> list[Future[Any]]:
        """List its unfinished task, if it has one."""
        return [] if self._task.done() else [self._task]

    def submit(self, start: int, stop: int) -> Future[Computed]:
        """Start computing a range of units on the GPU."""
        self._task = task = self._thread.submit(self._chunk, start, stop)
        return task

    def close(self) -> None:
        """End the GPU's process, and cancel what is waiting for it."""
        self._closed = True
        self._process.close()
        self._thread.shutdown(wait=False, cancel_futures=True)

    def _get_ready(self) -> None:
        """Check the GPU, send it the job, and run a spare chunk twice: to compile, and
        to time it.
        """
        started, units = time.perf_counter(), min(*self._job.work, self._job.most_units)
        try:
            name, _ = self._process.check(quick=True)
            self._process.hold(self._job)
            _Experience.start_seconds = time.perf_counter() - started
            for _ in range(2):
                self._timed(0, units)
            self._name = name
        except GpuUnusable as error:
            self._give_up(error)

    def _chunk(self, start: int, stop: int) -> Computed:
        """Compute a range of units on the GPU, or on a core if the GPU fails."""
        started = time.perf_counter()
        try:
            return self._timed(start, stop)
        except GpuUnusable as error:
            self._give_up(error)
            if self._closed:
                raise
        return Computed(self._on_core(start, stop), stop, time.perf_counter() - started)

    def _timed(self, start: int, stop: int) -> Computed:
        """Compute a range of units on the GPU, and record how long that took."""
        started = time.perf_counter()
        part = self._process.chunk(start, stop)
        seconds = time.perf_counter() - started
        self._choice.record_gpu(self, stop - start, seconds)
        self._chunker.record(True, stop - start, seconds)
        return Computed(part, stop, seconds, self._name)

    def _give_up(self, error: GpuUnusable) -> None:
        """Mark the GPU as unusable for the rest of this process, and log why."""
        self._name = None
        if not self._closed:
            _Experience.unusable = True
            self._process.close()
            logger.warning("quantinfer goes on without a GPU; see `quantinfer doctor`. %s", error)
