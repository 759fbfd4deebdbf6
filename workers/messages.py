"""What passes between a dispatcher and a worker. None of it needs JAX to be read.

Each outcome of a step has the `cpu_seconds` that the worker's process spent on it.
"""

import pickle
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Concatenate, NamedTuple, ParamSpec, Protocol, Self, TypeVar

import numpy as np

from quantinfer.engine.pieces import LongCall
from quantinfer.workers.parts import Encoded

if TYPE_CHECKING:
    from quantinfer.workers.worker import Worker

P = ParamSpec("P")
T = TypeVar("T")
# A method of `Worker`, such as `Worker.begin`.
Step = Callable[Concatenate["Worker", P], T]
# What `Pool.stage` gives in place of a value: a reference into Ray's object store.
Staged = Any

# Ray passes arguments up to this size inside the call itself.
INLINE_BYTES = 90_000


class Packed(NamedTuple):
    """A pickled value, with its large arrays apart, so that the workers of a node share them."""

    pickled: bytes
    arrays: list[np.ndarray]

    @classmethod
    def of(cls, value: object) -> Self:
        arrays: list[np.ndarray] = []

        def stays_inside(buffer: pickle.PickleBuffer) -> bool:
            if buffer.raw().nbytes <= INLINE_BYTES:
                return True
            arrays.append(np.frombuffer(buffer.raw().toreadonly(), np.uint8))
            return False

        return cls(pickle.dumps(value, 5, buffer_callback=stays_inside), arrays)

    @property
    def size(self) -> int:
        return len(self.pickled) + sum(array.size for array in self.arrays)

    def unpack(self) -> Any:
        """Return the value. Its large arrays are read-only."""
        return pickle.loads(self.pickled, buffers=self.arrays)


# The parcels that a call needs, by key: staged, or None where the worker should still hold them.
Delivery = dict[str, Staged | None]


class TableKeys(NamedTuple):
    """The keys of the parcels that hold a table's outline, and some of its columns by position."""

    outline: str
    columns: dict[int, str]


class Replay(NamedTuple):
    """How to run a step: the fields of `engine.pieces.Division`, with each piece staged."""

    longest: float
    known: dict[LongCall, list[Staged]]
    wanted: tuple[LongCall, slice] | None = None


class ToShare(NamedTuple):
    """A step stopped at a call that is to be computed in pieces of at least `least_seconds`."""

    call: LongCall
    least_seconds: float
    cpu_seconds: float = 0.0


class Piece(NamedTuple):
    """The piece that a step was run for."""

    packed: Packed
    seconds: float
    staged: Staged = None  # as in `Chunk`
    cpu_seconds: float = 0.0


class Order(NamedTuple):
    """A job to begin. `key` names this attempt at it."""

    key: str
    spec: str
    table: TableKeys | None
    replay: Replay


class Finished(NamedTuple):
    result: bytes
    total: int
    cpu_seconds: float = 0.0


class PackedJob(NamedTuple):
    """A prepared job to share out, which only a worker can unpack, and what a dispatcher needs."""

    packed: Packed
    total: int
    step: int
    most_units: int
    folds: bool  # whether its parts can be folded into one of bounded size
    is_read: bool  # whether users can read its checkpoints, which then stay beyond its end
    cpu_seconds: float = 0.0


class Failed(NamedTuple):
    """A job that could not begin, in a call that goes on to the others."""

    error: Exception
    cpu_seconds: float = 0.0


# How each job of a call to `Worker.begin` came out, by its key.
Outcomes = dict[str, Finished | PackedJob | ToShare | Piece | Failed]


class Chunk(NamedTuple):
    """The outcome of units `start` to `stop`."""

    start: int
    stop: int
    parts: list[Encoded]  # what the last step reads
    records: list[Encoded]  # the parts as they were before folding, if the job keeps them
    seconds: float
    device: str
    # The chunk itself, if it came through the object store of the dispatcher's own node.
    staged: Staged = None
    cpu_seconds: float = 0.0

    @property
    def size(self) -> int:
        return sum(one.size for one in (*self.parts, *self.records))


class Bundle(NamedTuple):
    """A staged chunk or list of chunks, of which none starts before `start`."""

    start: int
    staged: Staged


class NotHeld(Exception):
    """The worker does not hold a parcel, and was not sent it."""


class LacksColumn(Exception):
    """The job read a column that was not sent with it."""


class WorkerLost(Exception):
    """The worker's process or node died, or its device failed."""


class WorkerFault(Exception):
    """The engine raised something other than an `InputError`. Holds the traceback."""


class Handle(Protocol):
    """The dispatcher's end of one worker."""

    gpu: bool

    async def call(self, step: Step[P, T], /, *arguments: P.args, **named: P.kwargs) -> T:
        """Run a step in the worker's process."""

    def forget(self, key: str) -> None:
        """Have the worker drop a parcel, without waiting."""

    def kill(self) -> None:
        """End the worker. A call in flight raises `WorkerLost`."""
