"""One study from the results of its parts: other replications, other cells, or both."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Notice, Provenance, Result
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.api_schemas.specs.own_processes import Supplied
from quantinfer.api_schemas.specs.simulation import MAX_CELLS, SimulationSpec, cell_key
from quantinfer.api_schemas.study import StoredTally, StudyDetails
from quantinfer.engine.simulation.recording import Plan
from quantinfer.engine.simulation.summary import OWN_CODES, findings_of
from quantinfer.engine.simulation.tally import N_SUMS, FirstMessage, Tally, join

# For each cell, its replications as ranges: a start and a stop.
Ranges = list[list[list[int]]]
# The fields in which the parts of one study may differ.
_OF_A_PART = (
    "first_replication",
    "replications",
    "grid",
    "keep_replications",
    "device",
    "dataset",
)


def with_tally(details: StudyDetails, tally: Tally, replications: Ranges) -> StudyDetails:
    """Add to a study's details what `merge` reads."""
    sums = tally.sums.reshape(len(tally.sums), 2 * N_SUMS)
    details["tally"] = StoredTally(
        replications=replications,
        rows=[list(key) for key in tally.keys],
        entries=tally.entries.ravel().tolist(),
        sums=[np.trim_zeros(row, "b").tolist() for row in sums],
        p_values=tally.p_values.ravel().tolist(),
        messages=[[*key, *message] for key, message in tally.messages.items()],
    )
    return details


def merge(results: Sequence[Result]) -> Result:
    """Return the study that one run of all the parts' replications and cells would give."""
    studies = [_study(result, number) for number, result in enumerate(results, 1)]
    _require_alike(results, studies)
    parameters = [[{k: row[k] for k in s.parameters} for row in s.cells] for s in studies]
    distinct: dict[Any, dict[str, Any]] = {}
    for cell in (cell for own in parameters for cell in own):
        distinct.setdefault(cell_key(cell), {name: cell[name] for name in studies[0].parameters})
    if len(distinct) > MAX_CELLS:
        _refuse(f"Together the results have {len(distinct):,} cells, over {MAX_CELLS:,}.")
    position = {key: index for index, key in enumerate(distinct)}
    places = [[position[cell_key(cell)] for cell in own] for own in parameters]
    plan = Plan(list(distinct.values()), sum(study.total for study in studies), 0)
    ranges = _joined_ranges(studies, places, plan)
    tally = join([_tally(study, own, plan) for study, own in zip(studies, places, strict=True)])

    spec = _merged_spec(results, ranges)
    fields = dict(findings_of(spec, tally))
    of_process = {
        (notice.code, notice.message): notice
        for result in results
        for notice in result.warnings
        if notice.code not in (*OWN_CODES, "replications_missing")
    }
    gaps = [] if isinstance(spec.process, Supplied) else _gap_notices(ranges, plan)
    fields["warnings"] = [*of_process.values(), *gaps, *fields["warnings"]]
    fields["details"] = with_tally(fields["details"], tally, ranges)
    return Result(**fields, labels=results[0].labels, provenance=_provenance(results, spec))


def _refuse(message: str, code: str = "unlike_parts") -> NoReturn:
    raise InputError(code, message, "results")


def _study(result: Result, number: int) -> StudyDetails:
    """Return a result's study details, refusing one that cannot be merged."""
    if not isinstance(result.details, StudyDetails):
        _refuse(f"Result {number} is of {result.method}. Only simulations can be merged.")
    if result.details.tally is None:
        _refuse(
            f"Result {number} is from a release before 0.5.0, and lacks its sums. Run it again."
        )
    return result.details


def _require_alike(results: Sequence[Result], studies: Sequence[StudyDetails]) -> None:
    """Refuse results whose specs differ in more than their replications and their grid's values."""
    first = _shared_fields(results[0])
    for number, (result, study) in enumerate(zip(results[1:], studies[1:], strict=True), 2):
        if set(study.parameters) != set(studies[0].parameters):
            ours, theirs = (", ".join(one.parameters) or "nothing" for one in (studies[0], study))
            _refuse(f"Result 1 varies {ours}, and result {number} {theirs}. They must vary alike.")
        own = _shared_fields(result)
        for name in first | own:
            if first.get(name) != own.get(name):
                _refuse(
                    f"Results 1 and {number} are not parts of one study: their {name} is "
                    f"{first.get(name)} and {own.get(name)}. Parts may differ only in "
                    "first_replication, replications and the values in the grid."
                )


def _shared_fields(result: Result) -> dict[str, Any]:
    """Flatten a spec, but for what tells one part from another."""
    spec = _spec_of(result)
    fields = spec.model_dump(mode="json", exclude=set(_OF_A_PART))
    fields["labels"] = spec.method_labels()
    # What every cell sets is overridden, so its value outside the grid does not matter.
    for name in set.intersection(*map(set, spec.cells())):
        options = spec.options_named(name)
        for position, option in options:
            method = fields["methods"][position]
            (method["options"] if option in method.get("options", ()) else method).pop(option, None)
        if not options:
            fields["process"].get("parameters", fields["process"]).pop(name)
    if not isinstance(spec.process, Supplied):
        fields["data_hash"] = result.provenance.data_hash
    elif spec.process.cells:
        fields["process"]["cells"] = sorted(spec.process.cells)
    # Each declared column has its own stream, so their order matters only to their validity.
    fields["process"]["levels"] = list(fields["process"].get("levels", {}).items())
    return _flattened(fields)


def _flattened(fields: dict[Any, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten a nested spec into dotted names and their values."""
    flat: dict[str, Any] = {}
    for name, value in fields.items():
        if isinstance(value, dict) or (name == "methods" and not prefix):
            inner = value if isinstance(value, dict) else dict(enumerate(value))
            flat |= _flattened(inner, f"{prefix}{name}.")
        else:
            flat[f"{prefix}{name}"] = value
    return flat


def _spec_of(result: Result) -> SimulationSpec:
    """Parse the spec that a study's result records."""
    spec = parse_spec(result.provenance.spec)
    assert isinstance(spec, SimulationSpec)
    return spec


def _joined_ranges(studies: Sequence[StudyDetails], places: list[list[int]], plan: Plan) -> Ranges:
    """Return each cell's replications, and refuse any that two parts have."""
    pieces: list[list[tuple[int, int, int]]] = [[] for _ in plan.parameters]
    for number, (study, own) in enumerate(zip(studies, places, strict=True), 1):
        assert study.tally is not None
        for cell, ranges in zip(own, study.tally.replications, strict=True):
            pieces[cell] += [(start, stop, number) for start, stop in ranges]
    joined = []
    for cell, listed in enumerate(map(sorted, pieces)):
        ranges = [list(listed[0][:2])]
        for (_, end, earlier), (start, stop, later) in pairwise(listed):
            if start < end:
                _refuse(
                    f"Results {min(earlier, later)} and {max(earlier, later)} both have "
                    f"{_span(start, min(end, stop))}{_of_cell(plan, cell)}. Give each part its own "
                    "first_replication.",
                    "overlapping_parts",
                )
            if start == end:
                ranges[-1][1] = stop
            else:
                ranges.append([start, stop])
        joined.append(ranges)
    return joined


def _span(start: int, stop: int) -> str:
    """Name a range of replications for a message."""
    return f"replication {start}" if stop == start + 1 else f"replications {start} to {stop - 1}"


def _of_cell(plan: Plan, cell: int) -> str:
    """Name a cell by its parameters, to end a phrase in a message."""
    setting = ", ".join(f"{name} = {value}" for name, value in plan.parameters[cell].items())
    return f" of the cell {setting}" if setting else ""


def _gap_notices(ranges: Ranges, plan: Plan) -> list[Notice]:
    """Warn if the parts leave a gap in some cell's replications."""
    for cell, own in enumerate(ranges):
        if len(own) > 1:
            message = (
                f"No part has {_span(own[0][1], own[1][0])}{_of_cell(plan, cell)}, and there may "
                "be other gaps. The figures are of the replications that there are."
            )
            return [Notice(code="replications_missing", message=message)]
    return []


def _tally(study: StudyDetails, places: list[int], plan: Plan) -> Tally:
    """Read a result's tally, with its cells numbered as in the merged study."""
    stored = study.tally
    assert stored is not None
    done = np.zeros(len(plan.parameters), np.int64)
    done[places] = [cell.replications for cell in study.cells]
    entries = np.array(stored.entries, np.int64).reshape(-1, 4)
    entries[:, 1] = np.array(places)[entries[:, 1]]
    sums = np.zeros((len(entries), 2 * N_SUMS))
    for row, given in zip(sums, stored.sums, strict=True):
        row[: len(given)] = np.array(given, float)
    messages = {
        tuple(key): FirstMessage(replication, places[cell], text)
        for *key, replication, cell, text in stored.messages
    }
    keys = [tuple(key) for key in stored.rows]
    p_values = np.array(stored.p_values, np.int64).reshape(-1, 3)
    return Tally(plan, done, keys, entries, sums.reshape(-1, N_SUMS, 2), p_values, messages)


def _merged_spec(results: Sequence[Result], ranges: Ranges) -> SimulationSpec:
    """Return the spec of the one run that has every part's cells and spans their replications."""
    specs = [_spec_of(result) for result in results]
    grid = specs[0].grid
    if any(spec.grid != grid for spec in specs):
        cells: dict[Any, dict[str, Any]] = {}
        for spec in specs:
            for cell, parameters in zip(spec.cells(), spec.parameters(), strict=True):
                cells.setdefault(cell_key(parameters), cell)
        grid = list(cells.values())
    start, stop = min(own[0][0] for own in ranges), max(own[-1][1] for own in ranges)
    span = {"first_replication": start or None, "replications": stop - start}
    return specs[0].model_copy(update={"grid": grid, **span})


def _provenance(results: Sequence[Result], spec: SimulationSpec) -> Provenance:
    """Combine the parts' provenance: list every version and device, and add up the timings."""
    each = [result.provenance for result in results]

    def together(values: list[Any]) -> str:
        """Join the distinct values with plus signs."""
        return " + ".join(
            sorted({part for value in values if value for part in value.split(" + ")})
        )

    hashes = {one.data_hash for one in each}
    left_out = {"data"} if len(hashes) == 1 else {"data", "dataset"}
    return Provenance(
        spec=spec.model_dump(mode="json", exclude=left_out, exclude_none=True),
        seed=each[0].seed,
        data_hash=hashes.pop() if len(hashes) == 1 else None,
        versions={k: together([one.versions.get(k) for one in each]) for k in each[0].versions},
        device=together([one.device for one in each]),
        solver=together([one.solver for one in each]) or None,
        timings={k: sum(one.timings.get(k, 0.0) for one in each) for k in each[0].timings},
    )
