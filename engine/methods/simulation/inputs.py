"""The inputs of `simulation`: a sampler for each cell, and methods that can run on its data."""

import math
import time
from hashlib import blake2b
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.estimator_traits import traits_of
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.base import MAX_SEED
from quantinfer.api_schemas.specs.own_processes import PythonTest
from quantinfer.api_schemas.specs.simulation import SimulationSpec, StudyMethod
from quantinfer.engine.data import Table
from quantinfer.engine.formula.terms import parse_formula
from quantinfer.engine.jobs import job
from quantinfer.engine.jobs.footprint import Footprint, Need
from quantinfer.engine.jobs.registry import footprint_of
from quantinfer.engine.simulation.cells import Cells, cells_of
from quantinfer.engine.simulation.own_truth import OwnSampler
from quantinfer.engine.simulation.python_functions import run_test
from quantinfer.engine.simulation.sampler import Sampler

# One generated sample can be refused by bad luck, so a method is refused only if all these are.
_TRIALS = 8


class Trial(NamedTuple):
    """What is learnt of a method from one sample of the largest cell that it can run on."""

    unit: int
    same_outcome: bool  # whether it models the process's outcome as it stands
    footprint: Footprint
    table_bytes: int
    # About how many of each a replication leaves in the records.
    n_tests: int
    n_estimates: int
    seconds: float = 0.0  # that a Python function took


class Variant(NamedTuple):
    """A method with the options that some cells of the grid give it."""

    spec: StudyMethod
    trial: Trial


class Inputs(NamedTuple):
    """A unit is one replication of one cell."""

    spec: SimulationSpec
    cells: Cells
    variants: list[list[Variant]]  # of each method
    variant_in_cell: list[list[int]]  # for each method and cell, a position in `variants`
    limits: Limits

    @property
    def samplers(self) -> list[Sampler]:
        return self.cells.samplers

    @property
    def warnings(self) -> list[Notice]:
        return self.cells.warnings

    def table(self, unit: int) -> Table:
        """Return a unit's sample."""
        return self.cells.table(unit)

    def variant(self, method: int, unit: int) -> int:
        """Return which of a method's variants runs in a unit's cell."""
        return self.variant_in_cell[method][self.cells.place(unit)[1]]

    def method_spec(self, method: int, unit: int) -> StudyMethod:
        """Return the spec that a method runs on a unit, with that replication's seed."""
        spec = self.variants[method][self.variant(method, unit)].spec
        return seeded(spec, self.spec, self.cells.place(unit)[0])

    def truth(self, method: int, unit: int, quantile: float | None) -> dict[str, float]:
        """Return what a method estimates in a unit, by term; NaN where nothing is known."""
        replication, cell = self.cells.place(unit)
        sampler = self.samplers[cell]
        if isinstance(sampler, OwnSampler):
            return sampler.truth(replication, quantile)
        spec, trial = self.variants[method][self.variant(method, unit)]
        estimator = getattr(spec, "estimator", None)
        traits = traits_of(estimator)
        if quantile is None or not traits.marginal:
            known = sampler.coefficients(quantile, estimator)
        elif not traits.reweights_arms:
            known = sampler.marginal_coefficients(quantile, "rif")
        elif getattr(spec, "trim", None):
            known = sampler.marginal_coefficients(quantile, "trimmed")
        else:
            known = sampler.marginal_coefficients(
                quantile, getattr(spec, "effect_on", None) or "all"
            )
        return known if trial.same_outcome else dict.fromkeys(known, math.nan)


def seeded(spec: StudyMethod, study: SimulationSpec, replication: int) -> StudyMethod:
    """Seed a method for a replication. Methods draw alike unless their specs' seeds differ."""
    # A hash, because a generator takes longer to set up than a small fit takes to solve.
    digest = blake2b(f"{study.seed} {replication} {spec.seed or 0}".encode()).digest()
    changes: dict[str, int] = {"seed": int.from_bytes(digest[:8]) % MAX_SEED}
    if study.as_published and not isinstance(spec, PythonTest):
        changes["as_published"] = True
    return spec.model_copy(update=changes)


def build(spec: SimulationSpec, table: Table | None, limits: Limits) -> Inputs:
    """Lay out a study's cells, and try each distinct spec of each method on a first sample."""
    cells = cells_of(spec, table, limits)
    variants, variant_in_cell = [], []
    for method, in_cells in enumerate(zip(*cells.methods, strict=True)):
        distinct = {id(one): one for one in in_cells}
        positions = {key: position for position, key in enumerate(distinct)}
        chosen = np.array([positions[id(one)] for one in in_cells])
        own = []
        for position, one in enumerate(distinct.values()):
            units = cells.trial_units(np.flatnonzero(chosen == position), _TRIALS)
            own.append(Variant(one, _trial(spec, method, one, cells, units, limits)))
        variants.append(own)
        variant_in_cell.append(chosen.tolist())
    return Inputs(spec, cells, variants, variant_in_cell, limits)


def _trial(
    study: SimulationSpec,
    method: int,
    spec: StudyMethod,
    cells: Cells,
    units: list[int],
    limits: Limits,
) -> Trial:
    """Try a method on some units until it accepts one, and refuse it if it accepts none."""
    faults = []
    for unit in units:
        replication, cell = cells.place(unit)
        table, own = cells.table(unit), seeded(spec, study, replication)
        try:
            return _tried(own, unit, table, cells.samplers[cell], limits)
        except InputError as error:
            faults.append(error)
    message = f"{study.method_labels()[method]} cannot run on this process. {faults[0].message}"
    field = ".".join(filter(None, ["methods", str(method), faults[0].field]))
    raise InputError(faults[0].code, message, field) from faults[0].__cause__


def _tried(spec: StudyMethod, unit: int, table: Table, sampler: Sampler, limits: Limits) -> Trial:
    """Validate a method on one sample, and measure its memory and its number of results."""
    table_bytes = 8 * table.n_rows * len(table.data)
    if isinstance(spec, PythonTest):
        started = time.perf_counter()
        if isinstance(found := run_test(spec, table), InputError):
            raise found
        seconds, nothing = time.perf_counter() - started, Need(0, "methods", "")
        counts = len(found.tests), len(found.estimates)
        return Trial(unit, True, Footprint([nothing], nothing, 0, 0), table_bytes, *counts, seconds)
    built = job.validate(spec, table, limits)
    same_outcome = False
    if spec.formula is not None:
        outcome = parse_formula(spec.formula, table, limits).outcome
        same_outcome = table.matches(outcome.name) == [sampler.outcome]
    # A method that fits each cluster apart has no pooled design, and reports its target alone.
    n_terms = 1
    if (design := getattr(built, "design", None)) is not None:
        terms = set(design.terms[: design.n_reported])
        if not isinstance(sampler, OwnSampler):
            terms &= sampler.coefficients(0.5, None).keys()
        n_terms = len(terms)
    count, footprint = len(spec.quantiles), footprint_of(spec, built)
    return Trial(unit, same_outcome, footprint, table_bytes, count + 1, count * n_terms)
