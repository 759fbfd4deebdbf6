"""Whether a GPU ends a job sooner, compilation included. Imports no JAX.

A GPU keeps one core busy, so it competes with that core. Say that c cores need T seconds for what
is left, and that a GPU does the work of k cores once it has spent s seconds on getting ready. With
the GPU in place of one core the job takes (c·T + k·s) / (c − 1 + k), which is less than T if

    T > s · k / (k − 1).

T, k and s start as estimates, and follow what the job's chunks really take.
"""

from dataclasses import dataclass

# A GPU counts as faster than a core only from this speed, since timings are noisy.
LEAST_SPEEDUP = 1.25
# The time to get ready is taken to be this much longer than expected.
_CAUTION = 1.5
# A GPU that was slow for other jobs is still tried by one that spends at most this share on it.
_TRIAL_SHARE = 0.02


@dataclass
class GpuRecord:
    """What a GPU is expected to do for a new job. Each job's measurements move it half way.

    It starts near the low estimates for an A100 in docs/evidence/gpu.md.
    """

    speedup: float = 8.0  # in cores
    compile_seconds: float = 6.0

    def learn_speedup(self, speedup: float) -> None:
        """Move the expected speed-up half way to a measured one, on the log scale."""
        self.speedup = (self.speedup * speedup) ** 0.5

    def learn_compilation(self, seconds: float) -> None:
        """Move the expected time of compilation half way to a measured one."""
        self.compile_seconds = (self.compile_seconds + seconds) / 2


@dataclass
class _Pace:
    """Units and their seconds, in which each chunk halves the weight of those before it."""

    units: float = 0.0
    seconds: float = 0.0

    def add(self, units: int, seconds: float) -> None:
        """Record a chunk's units and seconds, and halve the weight of the earlier ones."""
        self.units, self.seconds = self.units / 2 + units, self.seconds / 2 + max(seconds, 1e-6)


class DeviceChoice:
    """One job's choice. By its cost model, a core does `step` units a second."""

    def __init__(self, step: int, record: GpuRecord) -> None:
        self._step, self._record = step, record
        self._core, self._gpu = _Pace(), _Pace()
        self._compiled: set[object] = set()

    @property
    def speedup(self) -> float:
        """Return the cores that a GPU is worth for this job."""
        if not self._gpu.units:
            return self._record.speedup
        return self._core_seconds(self._gpu.units) / self._gpu.seconds

    def gpu_pays(
        self, units_left: int, cores: float, gpu: object = None, wait: float = 0.0
    ) -> bool:
        """Return whether to use a `gpu`, or with None a new one that comes in `wait` seconds.

        `cores` is what all the job's workers are worth without it.
        """
        alone, speedup = self._core_seconds(units_left) / cores, self.speedup
        setup = wait + (0.0 if gpu in self._compiled else _CAUTION * self._record.compile_seconds)
        if speedup >= LEAST_SPEEDUP:
            return alone > setup * speedup / (speedup - 1)
        if self._gpu.units:
            return False
        # A trial takes two chunks, and must end well before the cores do.
        trial = setup + 2 / speedup
        return trial < min(_TRIAL_SHARE * alone * cores, alone / 2)

    def worth(self, cores: int, gpus: int) -> float:
        """Return what the job's workers are worth in cores. A GPU that is slow lends its core."""
        in_use = min(gpus, len(self._compiled)) if self.speedup >= LEAST_SPEEDUP else 0
        return max(1.0, cores + gpus + in_use * (self.speedup - 1))

    def record_core(self, units: int, seconds: float) -> None:
        """Record how long a core took over some units."""
        self._core.add(units, seconds)

    def record_gpu(self, gpu: object, units: int, seconds: float) -> None:
        """Learn the time of compiling from a GPU's first chunk, and its speed from the others."""
        if gpu not in self._compiled:
            self._compiled.add(gpu)
            solving = self._core_seconds(units) / self.speedup
            self._record.learn_compilation(max(0.0, seconds - solving))
            return
        first = not self._gpu.units
        self._gpu.add(units, seconds)
        if first:
            self._record.learn_speedup(self.speedup)

    def _core_seconds(self, units: float) -> float:
        """Predict a core's seconds for some units, from its pace so far or else the cost model."""
        return units * (
            self._core.seconds / self._core.units if self._core.units else 1 / self._step
        )
