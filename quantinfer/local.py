"""Jobs and advice in this process, with no server and no Ray."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from quantinfer import arguments
from quantinfer.api_schemas import results
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import current_limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.api_schemas.specs.base import BaseSpec
from quantinfer.api_schemas.specs.simulation import SimulationSpec
from quantinfer.arguments import Fields
from quantinfer.engine import devices
from quantinfer.engine.jobs import job
from quantinfer.engine.jobs.protocol import Part
from quantinfer.progress import Report, progress_bar
from quantinfer.results import Advice, Result, kept_name

if TYPE_CHECKING:
    import pyarrow as pa

# Each thread holds a chunk's memory, and Python's own part of a chunk does not run in parallel.
_MOST_THREADS = 8


def run(
    data: Any = None,
    spec: Fields | None = None,
    *,
    read_options: Fields | None = None,
    progress: bool | Report = True,
    threads: int | None = None,
    preview: Callable[[Result], None] | None = None,
    **fields: Any,
) -> Result:
    """Run a job and return its result. Your own JAX settings are left as they are.

    `data` is a pandas or Polars frame, a dict of columns or a file's path. The job is `spec`, with
    any keyword arguments laid over it. A fault in either raises `InputError`. `threads` is the
    number of chunks to compute at once; it does not change the result. If a short job has a
    `check`, `preview` is called with its result before that begins.

    With no `method`, advice chooses one that keeps your options, and the result's `advice` says
    why. If it finds none that is reliable, it raises `InputError`.

        run(frame, formula="score ~ small", cluster="school")
    """
    fields, limits = arguments.spec_fields(spec, fields), current_limits()
    fields.pop("advice", None)
    options, table = arguments.read_options(read_options), None
    if "method" not in fields:
        from quantinfer.engine.advice.choice import with_method

        table = None if data is None else arguments.as_table(data, options, limits)
        fields = with_method(fields, table, limits)
    parsed = parse_spec(fields)
    if data is None and parsed.data is None and parsed.dataset is not None:
        message = "A dataset's id means something only to a server. Give the data itself here."
        raise InputError("no_data", message, "dataset")
    if threads is None:
        # A user's functions may share state, and would mostly wait for each other in any case.
        alone = isinstance(parsed, SimulationSpec) and parsed.runs_python
        threads = 1 if alone else min(_MOST_THREADS, devices.usable_cores())
    if not isinstance(threads, int) or threads < 1:
        raise InputError("invalid_option", "threads is a whole number, 1 or more.", "threads")
    with progress_bar(parsed.method, progress) as report:
        if table is None and data is not None:
            table = arguments.as_table(data, options, limits)
        # The spec of a server's job names its dataset, whose place `data` now takes.
        parsed = parsed.model_copy(update={"dataset": None})
        parts: list[Part] = []
        keeps = getattr(parsed, f"keep_{kept_name(parsed.method)}", False)
        keep = parts.append if keeps else None
        early = None if preview is None else lambda found: preview(_as_result(found))
        found = job.run(parsed, table, limits, report, threads=threads, keep=keep, preview=early)
    result = _as_result(found)
    if parts:
        result.keep(_kept_table(parsed, parts))
    return result


def _as_result(found: results.Result) -> Result:
    """Give the engine's result the methods of the public one."""
    return Result.model_construct(**dict(found))


def _kept_table(spec: BaseSpec, parts: list[Part]) -> "pa.Table":
    import pyarrow as pa

    from quantinfer.engine.inference.kept_draws import draw_batches
    from quantinfer.engine.simulation.summary import records

    if isinstance(spec, SimulationSpec):
        return pa.Table.from_batches(records(spec, parts))
    return pa.Table.from_batches(draw_batches(parts))


def advise(data: Any, *, read_options: Fields | None = None, **fields: Any) -> Advice:
    """Say which method suits the data, given `cluster` and a `formula` or a `target` column.

    `where`, `weights`, `alternative` and `alpha` are as in a job.
    """
    from quantinfer.engine import advice

    request, limits = advice.parse_request(arguments.spec_fields(None, fields)), current_limits()
    table = arguments.as_table(data, arguments.read_options(read_options), limits)
    return Advice.model_construct(**dict(advice.advise(table, request, limits)))
