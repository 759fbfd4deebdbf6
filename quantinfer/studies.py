"""Joining the parts of a Monte Carlo study, and fetching one of its replications."""

from collections.abc import Iterable, Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

from quantinfer import arguments
from quantinfer.api_schemas import results as documents
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import current_limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.api_schemas.specs.own_processes import Supplied
from quantinfer.api_schemas.specs.simulation import MAX_REPLICATION, SimulationSpec, cell_key
from quantinfer.api_schemas.study import StudyDetails
from quantinfer.arguments import Fields
from quantinfer.results import Result, results_of

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa


class Sample(NamedTuple):
    """`run(data, specs[k])` repeats what the study's method k found in this replication."""

    data: "pd.DataFrame"
    specs: list[dict[str, Any]]


def merge(results: Iterable[documents.Result | str | PathLike[str]]) -> Result:
    """Return one study from results, or their JSON files, that hold parts of it.

    Parts share a spec and a seed, and differ in `first_replication` and `replications`, or in the
    cells of the grid. The figures are those of one run of them all. Parts that overlap, or that
    differ in anything else, are refused.
    """
    from quantinfer.engine.simulation import merging

    parts = results_of(results)
    merged = Result.model_construct(**dict(merging.merge(parts)))
    kept = [part.kept_table() if isinstance(part, Result) else None for part in parts]
    if all(table is not None for table in kept):
        merged.keep(_joined_replications(merged, parts, kept))
    return merged


def _joined_replications(
    merged: Result, parts: list[documents.Result], kept: list["pa.Table"]
) -> "pa.Table":
    """Stack the parts' replications, with the cells and parameters of the merged study."""
    import pyarrow as pa

    from quantinfer.engine.simulation.summary import cell_columns

    cells = _cells(merged)
    columns = cell_columns(cells)
    position = {cell_key(cell): index for index, cell in enumerate(cells)}
    tables = []
    for part, table in zip(parts, kept, strict=True):
        places = pa.array([position[cell_key(cell)] for cell in _cells(part)]).take(table["cell"])
        own = {name: table[name] for name in table.column_names if name not in columns}
        tables.append(pa.table({k: values.take(places) for k, values in columns.items()} | own))
    return pa.concat_tables(tables)


def _cells(result: documents.Result) -> list[dict[str, Any]]:
    study = result.details
    assert isinstance(study, StudyDetails)
    return [{name: row[name] for name in study.parameters} for row in study.cells]


def sample(
    spec: Fields | documents.Result,
    replication: int = 0,
    cell: int | Fields = 0,
    *,
    data: Any = None,
    read_options: Fields | None = None,
) -> Sample:
    """Return one replication's data, and the seeded specs that repeat its results.

    `spec` is a study's spec with its seed, or its result. `cell` is a cell's number, or some of
    its parameters, such as {"effect": 0.5}. `data` is the study's dataset, if its process has one.
    """
    from quantinfer.engine.data import table_from_columns
    from quantinfer.engine.methods.simulation.inputs import seeded
    from quantinfer.engine.simulation.cells import cells_of
    from quantinfer.engine.simulation.python_functions import frame_of

    study, limits = _seeded_study(spec), current_limits()
    if not hasattr(replication, "__index__") or not 0 <= replication <= MAX_REPLICATION:
        raise InputError("invalid_option", "replication is a whole number from 0.", "replication")
    table = None
    if data is not None:
        table = arguments.as_table(data, arguments.read_options(read_options), limits)
    elif study.data is not None:
        table = table_from_columns(study.data, limits)
    if not isinstance(study.process, Supplied):
        study = study.model_copy(update={"first_replication": int(replication), "replications": 1})
    cells = cells_of(study, table, limits)
    chosen = _cell_number(cell, cells.plan.parameters)
    if not any(start <= replication < stop for start, stop in cells.replications(chosen)):
        message = f"Cell {chosen} of the study has no replication {replication}."
        raise InputError("invalid_option", message, "replication")
    drawn = cells.samplers[chosen].sample(cells.seed, int(replication))
    specs = [seeded(method, study, int(replication)) for method in cells.methods[chosen]]
    return Sample(frame_of(drawn), [method.model_dump(exclude_none=True) for method in specs])


def _seeded_study(spec: Fields | documents.Result) -> SimulationSpec:
    fields = spec.provenance.spec if isinstance(spec, documents.Result) else spec
    study = parse_spec(arguments.spec_fields(fields, {}))
    if not isinstance(study, SimulationSpec):
        message = f"Only a simulation has samples, and this job is {study.method}."
        raise InputError("invalid_spec", message, "method")
    if study.seed is None:
        message = "A sample depends on the study's seed. Set `seed`, or give the study's result."
        raise InputError("invalid_spec", message, "seed")
    return study


def _cell_number(cell: int | Fields, cells: list[dict[str, Any]]) -> int:
    if isinstance(cell, Mapping):
        found = [k for k, own in enumerate(cells) if all(own.get(n) == cell[n] for n in cell)]
        if len(found) == 1:
            return found[0]
        message = f"{len(found)} cells of the study fit {dict(cell)}. The first is {cells[0]}."
    elif hasattr(cell, "__index__") and 0 <= cell < len(cells):
        return int(cell)
    else:
        message = f"The study's cells are numbered from 0 to {len(cells) - 1}, not {cell}."
    raise InputError("invalid_option", message, "cell")
