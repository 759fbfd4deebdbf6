"""A Monte Carlo study of any methods. A unit of work is one replication of one cell."""

import math
from collections.abc import Hashable, Iterable, Mapping
from functools import cache, partial

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Findings
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.api_schemas.specs.own_processes import OwnProcess, PythonTest
from quantinfer.engine.data import Table
from quantinfer.engine.formula.batches import batched
from quantinfer.engine.jobs.protocol import Conclusion, Method, Part, Work
from quantinfer.engine.methods.simulation.inputs import Inputs, Variant, build
from quantinfer.engine.methods.simulation.memory import batch_size, footprint
from quantinfer.engine.simulation.allocation import short_lived
from quantinfer.engine.simulation.merging import with_tally
from quantinfer.engine.simulation.python_functions import run_test
from quantinfer.engine.simulation.recording import Recorder, Truth
from quantinfer.engine.simulation.replication import replicate, seconds_in_a_study
from quantinfer.engine.simulation.summary import findings_of
from quantinfer.engine.simulation.tally import tally_parts, to_part


def prepare(inputs: Inputs) -> Inputs:
    """Return the inputs: replications share no fit."""
    return inputs


def work(inputs: Inputs) -> Work:
    """Count the replications of all cells, and how many take about a second."""
    seconds = max(sampler.seconds for sampler in inputs.samplers)
    for method, variants in enumerate(inputs.variants):
        # The variant that holds the most memory is taken for the slowest.
        largest = max(variants, key=lambda variant: variant.trial.footprint.peak)
        seconds += _seconds(inputs, method, largest)
    return Work(inputs.cells.plan.total, max(1, int(1 / seconds)))


def chunk(inputs: Inputs, start: int, stop: int) -> Part:
    """Draw the samples of units `start` to `stop`, run every method on each, and record the
    outcomes.
    """
    cells = inputs.cells
    recorder = Recorder(start, stop, every_term=isinstance(inputs.spec.process, OwnProcess))
    truths: dict[Hashable, Truth] = {}

    def truth(method: int, unit: int) -> Truth:
        """Return a method's true values in a unit. They are worked out once for units alike."""
        key = method, cells.truth_key(unit)
        if key not in truths:
            truths[key] = cache(partial(inputs.truth, method, unit))
        return truths[key]

    def record(units: range) -> None:
        """Run every method on a batch of units."""
        tables = batched({unit: inputs.table(unit) for unit in units})
        for method in range(len(inputs.variants)):
            for unit, outcome in sorted(_outcomes(inputs, method, tables).items()):
                if isinstance(outcome, InputError):
                    recorder.fail(unit, method, outcome)
                else:
                    recorder.add(unit, method, outcome, truth(method, unit))

    size = math.ceil((stop - start) / math.ceil((stop - start) / batch_size(inputs)))
    for first in range(start, stop, size):
        with short_lived(size):
            record(range(first, min(first + size, stop)))
    if cells.places is None:
        return recorder.part()
    return recorder.part(cells.plan, cells.places[start:stop])


def fold(inputs: Inputs, parts: Iterable[Part]) -> Part:
    """Reduce parts to one tally, whose size does not grow with the replications."""
    return to_part(tally_parts(parts, inputs.cells.plan))


def finish(inputs: Inputs, parts: Iterable[Part]) -> Conclusion:
    """Tally the parts, and report the study's rejection rates, accuracy and coverage."""
    tally = tally_parts(parts, inputs.cells.plan)
    fields = dict(findings_of(inputs.spec, tally))
    replications = [inputs.cells.replications(cell) for cell in range(len(inputs.samplers))]
    details = with_tally(fields.pop("details"), tally, replications)
    fields["warnings"] = inputs.warnings + fields["warnings"]
    return Conclusion(Findings(**fields), lambda: details)


METHOD = Method(build, footprint, prepare, work, chunk, finish, fold=fold)


def _outcomes(
    inputs: Inputs, method: int, tables: Mapping[int, Table]
) -> dict[int, Findings | InputError]:
    """Run a method on each table, together where the grid gives it the same options."""
    outcomes = {}
    alike: dict[int, dict[int, ModelSpec]] = {}
    for unit, table in tables.items():
        spec = inputs.method_spec(method, unit)
        if isinstance(spec, PythonTest):
            outcomes[unit] = run_test(spec, table)
        else:
            alike.setdefault(inputs.variant(method, unit), {})[unit] = spec
    for specs in alike.values():
        outcomes |= replicate(specs, {unit: tables[unit] for unit in specs}, inputs.limits)
    return outcomes


def _seconds(inputs: Inputs, method: int, variant: Variant) -> float:
    """Estimate a replication's cost from the method's own model, on a sample of a large cell."""
    spec = inputs.method_spec(method, variant.trial.unit)
    if isinstance(spec, PythonTest):
        return variant.trial.seconds
    n_rows = max(sampler.max_rows for sampler in inputs.samplers)
    return seconds_in_a_study(spec, inputs.table(variant.trial.unit), inputs.limits, n_rows)
