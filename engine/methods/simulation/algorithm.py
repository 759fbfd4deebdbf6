"""A Monte Carlo study of any methods. A unit of work is one replication of one cell."""

import math
from collections.abc import Iterable
from functools import cache, partial

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Findings
from quantinfer.engine.jobs.protocol import Conclusion, Method, Part, Work
from quantinfer.engine.methods.simulation.inputs import Inputs, build
from quantinfer.engine.methods.simulation.memory import batch_size, footprint
from quantinfer.engine.simulation.recording import Recorder
from quantinfer.engine.simulation.replication import replicate, seconds_per_replication
from quantinfer.engine.simulation.summary import summarise
from quantinfer.engine.simulation.tally import tally_parts, to_part


def prepare(inputs: Inputs) -> Inputs:
    return inputs


def work(inputs: Inputs) -> Work:
    seconds = sum(_seconds(inputs, method) for method in range(len(inputs.spec.methods)))
    return Work(len(inputs.samplers) * inputs.spec.replications, max(1, int(1 / seconds)))


def chunk(inputs: Inputs, start: int, stop: int) -> Part:
    recorder = Recorder(start, stop)
    coefficients = cache(inputs.truth)
    largest = batch_size(inputs)
    size = math.ceil((stop - start) / math.ceil((stop - start) / largest))
    for first in range(start, stop, size):
        tables = {unit: inputs.table(unit) for unit in range(first, min(first + size, stop))}
        for method in range(len(inputs.spec.methods)):
            specs = {unit: inputs.method_spec(method, unit) for unit in tables}
            for unit, outcome in replicate(specs, tables, inputs.limits).items():
                if isinstance(outcome, InputError):
                    recorder.fail(unit, method, outcome)
                else:
                    truth = partial(coefficients, method, unit % len(inputs.samplers))
                    recorder.add(unit, method, outcome, truth)
    return recorder.part()


def fold(inputs: Inputs, parts: Iterable[Part]) -> Part:
    return to_part(tally_parts(parts, len(inputs.samplers), inputs.spec.first_replication))


def finish(inputs: Inputs, parts: Iterable[Part]) -> Conclusion:
    fields = dict(summarise(inputs.spec, parts))
    details = fields.pop("details")
    fields["warnings"] = inputs.warnings + fields["warnings"]
    return Conclusion(Findings(**fields), lambda: details)


METHOD = Method(build, footprint, prepare, work, chunk, finish, fold=fold)


def _max_rows(inputs: Inputs) -> int:
    return max(sampler.max_rows for sampler in inputs.samplers)


def _seconds(inputs: Inputs, position: int) -> float:
    """Estimate a replication's cost from the method's own model, on a sample of a large cell."""
    samples = ((inputs.method_spec(position, k), inputs.table(k)) for k in inputs.trial_units())
    return seconds_per_replication(samples, inputs.limits, _max_rows(inputs))
