"""What passes between a dispatcher and a worker. None of it needs JAX to be read."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Concatenate, NamedTuple, ParamSpec, Protocol, TypeVar

from quantinfer.api_schemas.limits import Limits

if TYPE_CHECKING:
    from quantinfer.workers.worker import Worker

P = ParamSpec("P")
T = TypeVar("T")
# A method of `Worker`, such as `Worker.begin`.
Step = Callable[Concatenate["Worker", P], T]

# Ray passes arguments up to this size inside the call itself.
INLINE_BYTES = 90_000


class Order(NamedTuple):
    """A job to run. `key` names this attempt at it."""

    key: str
    spec: str
    limits: Limits
    checkpoint_always: bool = False


class Finished(NamedTuple):
    result: bytes
    total: int


class PackedJob(NamedTuple):
    """A job to share out. Only a worker can open `parcel`."""

    parcel: bytes
    total: int
    step: int
    most_units: int


class Chunk(NamedTuple):
    start: int
    stop: int
    part: bytes
    seconds: float
    device: str


class NotHeld(Exception):
    """The worker does not hold the prepared job, and was not sent it."""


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
        """Have the worker drop a prepared job, without waiting."""

    def kill(self) -> None:
        """End the worker. A call in flight raises `WorkerLost`."""
