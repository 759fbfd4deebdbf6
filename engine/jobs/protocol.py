"""The steps that every method has. Runners, progress and resumption know only these."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from quantinfer.api_schemas.results import Findings

# What one chunk returns. Plain arrays, so that a checkpoint needs no pickle.
Part = dict[str, np.ndarray]


class Work(NamedTuple):
    """How many units (draws, clusters, replications) a job has, and how many take a second."""

    total: int
    step: int

    def ranges(self) -> Iterator[tuple[int, int]]:
        for start in range(0, self.total, self.step):
            yield start, min(start + self.step, self.total)


class Method(Protocol):
    """A module of `engine.methods`.

    It may also define `prepare_many(inputs)`, equal to `prepare` on each of several inputs that
    share a spec, so that a simulation can put many replications' fits in one call of the solver.
    Likewise `chunk_many(prepared)` gives, for each of several, the one chunk of all its units.
    """

    def prepare(self, inputs: Any) -> Any:
        """Do what all chunks share. The outcome is picklable and fixed by the inputs."""

    def work(self, prepared: Any) -> Work:
        """Size the job."""

    def chunk(self, prepared: Any, start: int, stop: int) -> Part:
        """Compute units `start` to `stop`, as a pure function of the arguments."""

    def finish(self, prepared: Any, parts: Iterable[Part]) -> Findings:
        """Combine the parts, which come in order and may be cut anywhere."""


class Deferred:
    """An entry of `Findings.details` that is computed only for a result. A study reads none."""

    def __init__(self, compute: Callable[..., Any], *arguments: Any) -> None:
        self._compute, self._arguments = compute, arguments

    def tolist(self) -> Any:
        """A result turns its details into plain JSON through this method, as it does arrays."""
        value = self._compute(*self._arguments)
        return value.tolist() if isinstance(value, np.ndarray) else value


def concatenate(parts: Iterable[Part]) -> Part:
    """Join parts whose arrays have one leading entry per unit."""
    listed = list(parts)
    return {name: np.concatenate([part[name] for part in listed]) for name in listed[0]}
