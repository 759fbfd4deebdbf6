"""The cells of a study, each with its sampler and methods, and the order of its units of work."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs import processes
from quantinfer.api_schemas.specs.own_processes import LOCAL_ONLY, Declared, PythonProcess, Supplied
from quantinfer.api_schemas.specs.simulation import MAX_CELLS, SimulationSpec, StudyMethod
from quantinfer.engine.data import Table
from quantinfer.engine.simulation import papers
from quantinfer.engine.simulation.assignment import Placebo, mismatch_notices
from quantinfer.engine.simulation.clustered import ClusteredExperiment
from quantinfer.engine.simulation.declared import DeclaredSampler
from quantinfer.engine.simulation.field_study import FieldSampler
from quantinfer.engine.simulation.observational import ObservationalSampler
from quantinfer.engine.simulation.python_functions import PythonSampler
from quantinfer.engine.simulation.recording import Plan
from quantinfer.engine.simulation.sampler import Sampler
from quantinfer.engine.simulation.supplied import SuppliedSampler, supplied_samplers

_TOO_MANY = "The study has {} replications over all its cells"


class Cells(NamedTuple):
    """Units go by replication and then by cell, so the cells of a study advance together."""

    seed: int
    plan: Plan
    samplers: list[Sampler]
    methods: list[list[StudyMethod]]
    # Each unit's replication and cell, if the samples are supplied. Otherwise all cells have all.
    places: np.ndarray | None
    warnings: list[Notice]

    def place(self, unit: int) -> tuple[int, int]:
        """Return a unit's replication and cell."""
        if self.places is None:
            count, cell = divmod(unit, len(self.samplers))
            return self.plan.first_replication + count, cell
        replication, cell = self.places[unit].tolist()
        return replication, cell

    def table(self, unit: int) -> Table:
        """Return a unit's sample. Cells draw the same numbers, which sharpens their contrasts."""
        replication, cell = self.place(unit)
        return self.samplers[cell].sample(self.seed, replication)

    def truth_key(self, unit: int) -> Hashable:
        """Return what two units share if their truths are the same.

        That is their cell, and for supplied samples also the values that `truth` reads.
        """
        replication, cell = self.place(unit)
        if isinstance(sampler := self.samplers[cell], SuppliedSampler):
            return cell, *sampler.known(replication).values()
        return cell

    def replications(self, cell: int) -> list[list[int]]:
        """Return a cell's replications as ranges, each a start and a stop."""
        if self.places is None:
            first = self.plan.first_replication
            return [[first, first + self.plan.total // len(self.samplers)]]
        ids = self.places[self.places[:, 1] == cell, 0]
        runs = np.split(ids, np.flatnonzero(np.diff(ids) > 1) + 1)
        return [[int(run[0]), int(run[-1]) + 1] for run in runs]

    def trial_units(self, cells: np.ndarray, count: int) -> list[int]:
        """Return a few units of different replications, from the largest of some cells down."""
        cells = cells[np.argsort([-self.samplers[k].max_rows for k in cells], kind="stable")]
        chosen = cells[np.arange(count) * cells.size // count].tolist()
        if self.places is None:
            return [k * len(self.samplers) + cell for k, cell in enumerate(chosen)]
        units = {cell: np.flatnonzero(self.places[:, 1] == cell) for cell in set(chosen)}
        return [int(units[cell].take(k, mode="wrap")) for k, cell in enumerate(chosen)]


def cells_of(spec: SimulationSpec, table: Table | None, limits: Limits) -> Cells:
    """Check a study's process against its data and the limits, and lay out its cells."""
    assert spec.seed is not None
    parts = {"process": spec.process} | {f"methods.{k}": m for k, m in enumerate(spec.methods)}
    for field, part in parts.items():
        if isinstance(getattr(part, "function", None), str):
            raise InputError("python_function", LOCAL_ONLY, field)
    if isinstance(spec.process, Supplied):
        return _supplied_cells(spec, spec.process, table, limits)
    plan = Plan.of(spec)
    limits.enforce("max_replications", plan.total, _TOO_MANY, "replications")
    samplers = _samplers(spec, table, limits)
    warnings = []
    if isinstance(first := samplers[0], Placebo):
        placebos = [each for each in samplers if isinstance(each, Placebo)]
        warnings = first.warnings + mismatch_notices(placebos, spec.method_specs()[0], limits)
    elif isinstance(first, PythonSampler):
        warnings = first.seeding_notices(spec.seed, plan.first_replication)
    return Cells(spec.seed, plan, samplers, spec.method_specs(), None, warnings)


def _supplied_cells(
    spec: SimulationSpec, process: Supplied, table: Table | None, limits: Limits
) -> Cells:
    """Cross the cells that the data hold with the grid of the methods' options."""
    assert spec.seed is not None
    in_data, options = supplied_samplers(spec, process, table, limits), spec.parameters()
    if (count := len(in_data) * len(options)) > MAX_CELLS:
        message = (
            f"The data and the grid make {count:,} cells. Split it into jobs of {MAX_CELLS:,}."
        )
        raise InputError("limit_exceeded", message, "grid")
    if shared := in_data[0].parameters.keys() & options[0].keys():
        name = min(shared)
        message = f"{name} is one of `cells`. For the methods' option, write methods.{name}."
        raise InputError("invalid_spec", message, "grid")
    parameters = [sampler.parameters | chosen for sampler in in_data for chosen in options]
    if not spec.can_draw_power(parameters):
        message = "power_parameter must be a numeric column among `cells`."
        raise InputError("invalid_spec", message, "power_parameter")
    samplers = [sampler for sampler in in_data for _ in options]
    counts = [sampler.replications.size for sampler in samplers]
    limits.enforce("max_replications", sum(counts), _TOO_MANY, "replications")
    ids = np.concatenate([sampler.replications for sampler in samplers])
    places = np.column_stack([ids, np.arange(count).repeat(counts)])[ids.argsort(kind="stable")]
    plan = Plan(parameters, sum(counts), 0)
    return Cells(spec.seed, plan, [*samplers], spec.method_specs() * len(in_data), places, [])


def _samplers(spec: SimulationSpec, table: Table | None, limits: Limits) -> list[Sampler]:
    """Make the sampler of each cell of the grid, within the limits on size."""
    cells = spec.processes()
    if isinstance(spec.process, processes.PlaceboAssignment):
        methods = {id(one): one for cell in spec.method_specs() for one in cell}
        return _placebos(cells, list(methods.values()), table, limits)
    if table is not None:
        message = (
            f"The process {spec.process.name} generates its own data. Leave the dataset out, "
            "or use the process placebo_assignment or supplied."
        )
        raise InputError("unused_data", message, "dataset")
    samplers = []
    for process in cells:
        sampler = _synthetic(process, spec, limits)
        what = "One replication can have {} rows"
        limits.enforce("max_simulated_rows", sampler.max_rows, what, "process")
        columns = getattr(process, "covariates", 1) + getattr(process, "instruments", 0)
        size = sampler.max_rows * getattr(sampler, "n_columns", columns)
        limits.enforce("max_cells", size, "One replication can have {} cells", "process")
        samplers.append(sampler)
    return samplers


def _placebos(
    cells: Sequence[processes.Process],
    methods: list[StudyMethod],
    table: Table | None,
    limits: Limits,
) -> list[Sampler]:
    """Cells that differ only in their effect share one copy of the data."""
    samplers: list[Sampler] = []
    placebos: dict[str, Placebo] = {}
    for process in cells:
        assert isinstance(process, processes.PlaceboAssignment)
        key = process.model_dump_json(exclude={"effect"})
        if key not in placebos:
            placebos[key] = Placebo(process, table, limits, methods)
            assert table is not None
            held = len(placebos) * table.n_rows * len(table.data)
            limits.enforce("max_cells", held, "The grid's copies of the data have {} cells", "grid")
        samplers.append(placebos[key].with_effect(process.effect))
    return samplers


def _synthetic(process: processes.Process, spec: SimulationSpec, limits: Limits) -> Sampler:
    """Make the sampler of a process that generates its own data."""
    match process:
        case Declared():
            return DeclaredSampler(process, limits)
        case PythonProcess():
            return PythonSampler(process, spec.seed or 0, spec.first_replication or 0, limits)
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
