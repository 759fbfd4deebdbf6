"""The inputs of `simulation`: a sampler for each cell, and methods that can run on its data."""

import math
from hashlib import blake2b
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs import processes
from quantinfer.api_schemas.specs.base import MAX_SEED, ModelSpec
from quantinfer.api_schemas.specs.simulation import SimulationSpec
from quantinfer.engine.data import Table
from quantinfer.engine.formula.terms import parse_formula
from quantinfer.engine.inference.randomness import generator
from quantinfer.engine.jobs import job
from quantinfer.engine.jobs.footprint import Footprint
from quantinfer.engine.jobs.registry import footprint_of
from quantinfer.engine.simulation import papers
from quantinfer.engine.simulation.assignment import Placebo
from quantinfer.engine.simulation.clustered import ClusteredExperiment
from quantinfer.engine.simulation.field_study import FieldSampler
from quantinfer.engine.simulation.observational import ObservationalSampler
from quantinfer.engine.simulation.sampler import Sampler

# One generated sample can be refused by bad luck, so a method is refused only if all these are.
_TRIALS = 8


class Trial(NamedTuple):
    """What is learnt of a method from one sample of the largest cell that it can run on."""

    same_outcome: bool  # whether it models the process's outcome as it stands
    footprint: Footprint
    table_bytes: int
    # About how many of each a replication leaves in the records.
    n_tests: int
    n_estimates: int


class Inputs(NamedTuple):
    spec: SimulationSpec
    samplers: list[Sampler]
    trials: list[Trial]
    limits: Limits
    warnings: list[Notice]

    def replication(self, unit: int) -> int:
        return self.spec.first_replication + unit // len(self.samplers)

    def table(self, unit: int) -> Table:
        """Generate a unit's data. Cells draw the same numbers, which sharpens their contrasts."""
        replication, cell = self.replication(unit), unit % len(self.samplers)
        assert self.spec.seed is not None
        return self.samplers[cell].draw(generator(self.spec.seed, "data", replication))

    def method_spec(self, method: int, unit: int) -> ModelSpec:
        """Seed a method for a unit. Methods draw alike unless their specs have different seeds."""
        spec, replication = self.spec.methods[method], self.replication(unit)
        # A hash, because a generator takes longer to set up than a small fit takes to solve.
        digest = blake2b(f"{self.spec.seed} {replication} {spec.seed or 0}".encode()).digest()
        published = spec.as_published or self.spec.as_published
        seed = int.from_bytes(digest[:8]) % MAX_SEED
        return spec.model_copy(update={"seed": seed, "as_published": published})

    def truth(self, method: int, cell: int, quantile: float | None) -> dict[str, float]:
        """Return what a method estimates in a cell, by term; NaN where nothing is known."""
        spec, sampler = self.spec.methods[method], self.samplers[cell]
        estimator = getattr(spec, "estimator", None)
        if quantile is None or estimator not in ("rif", "reweighted"):
            known = sampler.coefficients(quantile, estimator)
        elif estimator == "rif":
            known = sampler.marginal_coefficients(quantile, "rif")
        elif getattr(spec, "trim", None):
            known = sampler.marginal_coefficients(quantile, "trimmed")
        else:
            known = sampler.marginal_coefficients(
                quantile, getattr(spec, "effect_on", None) or "all"
            )
        return known if self.trials[method].same_outcome else dict.fromkeys(known, math.nan)

    def trial_units(self) -> list[int]:
        """Return a few units of different replications, from the largest cells down."""
        count = len(self.samplers)
        cells = np.argsort([-sampler.max_rows for sampler in self.samplers], kind="stable")
        return [k * count + int(cells[k * count // _TRIALS]) for k in range(_TRIALS)]


def build(spec: SimulationSpec, table: Table | None, limits: Limits) -> Inputs:
    cells = spec.processes()
    what = "The study has {} replications over all its cells"
    limits.enforce("max_replications", len(cells) * spec.replications, what, "replications")
    samplers = _samplers(cells, table, limits)
    warnings = samplers[0].warnings if isinstance(samplers[0], Placebo) else []
    inputs = Inputs(spec, samplers, [], limits, warnings)
    return inputs._replace(trials=[_trial(inputs, k) for k in range(len(spec.methods))])


def _samplers(cells: list[processes.Process], table: Table | None, limits: Limits) -> list[Sampler]:
    samplers: list[Sampler] = []
    placebos: dict[str, Placebo] = {}
    for process in cells:
        if isinstance(process, processes.PlaceboAssignment):
            key = process.model_dump_json(exclude={"effect"})
            if key not in placebos:
                placebos[key] = Placebo(process, table, limits)
                assert table is not None
                held = len(placebos) * table.n_rows * len(table.data)
                limits.enforce(
                    "max_cells", held, "The grid's copies of the data have {} cells", "grid"
                )
            samplers.append(placebos[key].with_effect(process.effect))
            continue
        if table is not None:
            message = (
                f"The process {process.name} generates its own data. Leave the dataset out, "
                "or use the process placebo_assignment."
            )
            raise InputError("unused_data", message, "dataset")
        samplers.append(_synthetic(process))
        what = "One replication can have {} rows"
        limits.enforce("max_simulated_rows", samplers[-1].max_rows, what, "process")
        columns = getattr(process, "covariates", 1) + getattr(process, "instruments", 0)
        size = samplers[-1].max_rows * columns
        limits.enforce("max_cells", size, "One replication can have {} cells", "process")
    return samplers


def _synthetic(process: processes.Process) -> Sampler:
    match process:
        case processes.Hagemann2017():
            return papers.Quadratic(process)
        case processes.Hagemann2023():
            return papers.Neighborhoods(process)
        case processes.Hagemann2018():
            return papers.MovingAverages(process)
        case processes.ChernozhukovFernandezVal():
            return papers.LocationScale(process)
        case processes.FieldStudy():
            return FieldSampler(process)
        case processes.Observational():
            return ObservationalSampler(process)
        case processes.ChungOlivares():
            return papers.PotentialOutcomes(process)
    assert isinstance(process, processes.Clustered)
    return ClusteredExperiment(process)


def _trial(inputs: Inputs, method: int) -> Trial:
    """Refuse a method that cannot run on the process."""
    faults = []
    for unit in inputs.trial_units():
        table, spec = inputs.table(unit), inputs.method_spec(method, unit)
        try:
            built = job.validate(spec, table, inputs.limits)
        except InputError as error:
            faults.append(error)
            continue
        same_outcome = False
        if spec.formula is not None:
            outcome = parse_formula(spec.formula, table, inputs.limits).outcome
            same_outcome = table.matches(outcome.name) == [inputs.samplers[0].outcome]
        known = inputs.samplers[unit % len(inputs.samplers)].coefficients(0.5, None)
        # A method that fits each cluster apart has no pooled design, and reports its target alone.
        design = getattr(built, "design", None)
        n_terms = 1 if design is None else len(known.keys() & set(design.terms))
        n_quantiles = len(spec.quantiles)
        table_bytes = 8 * table.n_rows * len(table.data)
        footprint = footprint_of(spec, built)
        return Trial(same_outcome, footprint, table_bytes, n_quantiles + 1, n_quantiles * n_terms)
    message = (
        f"{inputs.spec.method_labels()[method]} cannot run on this process. {faults[0].message}"
    )
    field = ".".join(filter(None, ["methods", str(method), faults[0].field]))
    raise InputError(faults[0].code, message, field)
