"""The steps that every method has. Runners, progress and resumption know only these."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import numpy as np

from quantinfer.api_schemas.details import Details
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.predictions import FittedModel
from quantinfer.api_schemas.results import Findings
from quantinfer.api_schemas.specs.base import BaseSpec
from quantinfer.engine.jobs.footprint import Footprint

if TYPE_CHECKING:
    from quantinfer.engine.data import Table

# What one chunk returns. Plain arrays, so that a checkpoint needs no pickle.
Part = dict[str, np.ndarray]
Spec = TypeVar("Spec", bound=BaseSpec)
Inputs = TypeVar("Inputs")
Prepared = TypeVar("Prepared")
Value = TypeVar("Value")


class Work(NamedTuple):
    """How many units (draws, clusters, replications) a job has, and how many take a second."""

    total: int
    step: int

    def ranges(self) -> Iterator[tuple[int, int]]:
        """Yield the (start, stop) of each chunk of `step` units."""
        for start in range(0, self.total, self.step):
            yield start, min(start + self.step, self.total)


class Dependence(NamedTuple):
    """What shows how one member of a family varies with the others.

    Draws keep their numbers, so that draw k is the same in all members. A lost draw is NaN.
    """

    statistics: np.ndarray | None = None  # (B,): the first test's, in each draw
    errors: np.ndarray | None = None  # (B, T, h): draws of the tested estimates' errors
    scores: np.ndarray | None = None  # (C, T, h): each cluster's part in those errors
    # The share of the units in a subsample, if draws are subsamples without replacement.
    sampled_share: float | None = None
    # Set if the draws take standard errors from so many clusters as known; see `family.tails`.
    effective_clusters: float | None = None


def by_draw(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Put the values of the `kept` draws back in their places, with NaN for the others."""
    placed = np.full((kept.size, *values.shape[1:]), np.nan)
    placed[kept] = values
    return placed


class Conclusion(NamedTuple):
    """The details and the model are computed only for a result. A study reads neither."""

    findings: Findings
    details: Callable[[], Details]
    model: Callable[[], FittedModel] | None = None
    # Asked of a member of a family. Its arrays are used if the inputs have `shared` units.
    dependence: Callable[[], Dependence] = Dependence


class Refusals(dict[int, InputError]):
    """The replications of a stack that a step has refused, each with its reason."""

    def each(self, step: Callable[[int], Value], units: Iterable[int]) -> dict[int, Value]:
        """Take a step for each unit, and set aside the units that it refuses."""
        done = {}
        for unit in units:
            try:
                done[unit] = step(unit)
            except InputError as error:
                self[unit] = error
        return done


@dataclass
class Method(Generic[Spec, Inputs, Prepared]):
    """The steps of a method. Its `algorithm` module holds them as `METHOD`."""

    # Check a spec against its data, without JAX.
    build: Callable[[Spec, "Table | None", Limits], Inputs]
    # The memory and the checkpoints that the job will need, without JAX.
    footprint: Callable[[Inputs], Footprint]
    # Do what all chunks share. The outcome is picklable and fixed by the inputs.
    prepare: Callable[[Inputs], Prepared]
    work: Callable[[Prepared], Work]
    # Compute units `start` to `stop`, as a pure function of the arguments.
    chunk: Callable[[Prepared, int, int], Part]
    # Combine the parts, which come in order and may be cut anywhere.
    finish: Callable[[Prepared, Iterable[Part]], Conclusion]
    # For replications that share a spec, so that their fits share calls of the solver: `prepare`
    # of each, and the one chunk of all the units of each. That chunk need not serve details.
    prepare_many: Callable[[Sequence[Inputs]], list[Prepared]] | None = None
    chunk_many: Callable[[Sequence[Prepared]], list[Part]] | None = None
    # Join chunks' parts and folded parts, of disjoint ranges in any order and grouping, into one
    # part whose size does not grow with the units. `finish` then takes any mix, in any order.
    fold: Callable[[Prepared, Iterable[Part]], Part] | None = None
    # The findings of such replications, each from its one chunk.
    finish_many: Callable[[Sequence[Prepared], Sequence[Part]], list[Findings]] | None = None
    # A short job that gives the answer before the rest of this one's work has ended, if any does.
    preliminary: Callable[[Prepared], Prepared | None] | None = None
    # Every step for such replications, by a method whose steps take a stack of samples.
    run_stack: (
        Callable[[Mapping[int, Spec], Mapping[int, "Table"], Limits, Refusals], dict[int, Findings]]
        | None
    ) = None


def concatenate(parts: Iterable[Part]) -> Part:
    """Join parts whose arrays have one leading entry per unit."""
    listed = list(parts)
    return {name: np.concatenate([part[name] for part in listed]) for name in listed[0]}
