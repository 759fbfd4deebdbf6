"""Checks a `permutation` spec against its data, and splits the rows into subgroups."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.permutation import PermutationSpec
from quantinfer.engine.data import Table
from quantinfer.engine.data.messages import quote
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.diagnostics.arms import check_tails, require_two_arms
from quantinfer.engine.formula import Design, build_design
from quantinfer.engine.formula.arms import Coding
from quantinfer.engine.formula.subgroups import subgroups_of
from quantinfer.engine.inference.permutations import Assignments
from quantinfer.engine.inference.resampling_schemes import unit_strata
from quantinfer.engine.inference.shared_draws import SharedUnits
from quantinfer.engine.methods.permutation.strata import (
    balancing_weights,
    check_strata,
    treatment_precision,
)
from quantinfer.engine.methods.permutation.ties import check_ties, mass_point_gap
from quantinfer.engine.stats.least_squares import LeastSquares

_NAMES_SHOWN = 5


class Subgroup(NamedTuple):
    """The rows of one test: a subgroup, or all of them.

    With `balance`, the weights of `design` and `controls` are those of the actual assignment.
    """

    name: str | None
    design: Design
    assignments: Assignments
    controls: LeastSquares
    balance: np.ndarray | None  # (2, n) weights, as a control and as treated
    known_shift: float | None  # between the arms' mass points
    tested: np.ndarray  # positions in the spec's quantiles, by ascending quantile
    warnings: list[Notice]


class Inputs(NamedTuple):
    """A `permutation` job, checked against its data, with a sample for each subgroup or
    one in all.
    """

    spec: PermutationSpec
    design: Design
    target: int
    samples: list[Subgroup]
    warnings: list[Notice]
    shared: SharedUnits | None = None  # in a member of a family

    @property
    def coding(self) -> Coding:
        """Which rows are treated, and the factors' reference levels."""
        return self.design.coding(self.target)


def build(spec: PermutationSpec, table: Table | None, limits: Limits) -> Inputs:
    """Check a `permutation` spec against its data, and leave out subgroups that cannot
    be tested.
    """
    design = build_design(spec, table, limits)
    target = design.target_index(spec.target)
    _check_model(design, target)
    warnings = list(design.warnings)
    if spec.subgroups is None:
        return Inputs(spec, design, target, [_sample(spec, design, target, None)], warnings)

    samples, faults = [], []
    for name, rows in subgroups_of(spec.subgroups, design):
        try:
            samples.append(_sample(spec, design.take(rows), target, name))
        except InputError as fault:
            if fault.code not in ("too_few_treated", "unidentified_target", "tied_outcome"):
                raise
            faults.append(f"{name}: {fault.message}")
    reasons = " ".join(faults[:_NAMES_SHOWN])
    if not samples:
        message = f"No subgroup can be tested. Choose coarser subgroups. {reasons}"
        raise InputError("no_testable_subgroup", message, "subgroups")
    if faults:
        message = f"{len(faults):,} subgroups cannot be tested and are left out. {reasons}"
        warnings.append(Notice(code="subgroups_skipped", message=message))
    what = "The subgroups take {} draws in all"
    limits.enforce("max_draws", len(samples) * spec.draws, what, "draws")
    return Inputs(spec, design, target, samples, warnings)


def _check_model(design: Design, target: int) -> None:
    """Refuse a target that does not have two arms, or whose variable enters another term."""
    instead = "subsampling with hypothesis constant_effect"
    require_two_arms(design, target, "The permutation test", instead)
    term = design.terms[target]
    columns = design.recipe.term_columns()
    for other in design.terms[: design.n_reported]:
        if other != term and columns.get(other, set()) & columns.get(term, set()):
            message = (
                f"The terms {quote(term)} and {quote(other)} share a variable, so one cannot be "
                "permuted without the other. Let the treatment enter once: use `subgroups` in "
                "place of interactions, and `where` to keep two arms."
            )
            raise InputError("treatment_in_other_terms", message, "formula")


def _sample(spec: PermutationSpec, design: Design, target: int, name: str | None) -> Subgroup:
    """Set up one sample's test: its assignments, controls, balancing weights and testable
    quantiles.
    """
    column = design.x[:, target]
    treated = column > column.min()
    assignments = _assignments(design, treated, quote(design.terms[target]))
    covariates = [at for at in range(design.groups is None, len(design.terms)) if at != target]
    controls = LeastSquares(design.x[:, covariates], design.weights, design.groups)
    if treatment_precision(controls, treated[None])[0] == 0:
        message = f"{quote(design.terms[target])} is collinear with the other terms. Remove some."
        raise InputError("unidentified_target", message, "target")
    quantiles = np.array(spec.quantiles)
    tested = np.argsort(quantiles)
    warnings: list[Notice] = []
    balance, shift = None, None
    # The classical test is exact whatever the strata and the ties, and however small the arms.
    exact = spec.test == "classical"
    if spec.strata is not None:
        balanced = spec.corrections.balance_strata
        warnings += check_strata(spec.strata, controls, assignments, exact or balanced)
        if balanced and not exact:
            balance = balancing_weights(controls, assignments)
    if balance is not None:
        design = replace(design, weights=np.where(treated, balance[1], balance[0]))
        controls = LeastSquares(design.x[:, covariates], design.weights, design.groups)
    if not exact:
        by_limit_law = not spec.permutes
        if spec.shift_estimator == "quantile_median" and spec.corrections.shift_by_mass_points:
            shift = mass_point_gap(design.y, treated)
        tested, ties = check_ties(design, treated, quantiles, by_limit_law, shift is not None)
        warnings += ties + _small_effects(design)
        warnings += check_tails("An arm", int(np.bincount(treated).min()), quantiles[tested])
    return Subgroup(name, design, assignments, controls, balance, shift, tested, warnings)


def _small_effects(design: Design) -> list[Notice]:
    """Warn if the fixed effects have so few rows that the test has little power."""
    if (
        design.groups is None
        or design.y.size >= rules.PERMUTATION_ROWS_PER_FIXED_EFFECT * design.n_groups
    ):
        return []
    message = (
        f"The fixed effects have {design.y.size / design.n_groups:.1f} rows each on average, too "
        "few to tell quantiles apart, so the test has little power. If treatment was randomised "
        "within them, take them out of the formula and give their column as `strata`."
    )
    return [Notice(code="little_power", message=message)]


def _assignments(design: Design, treated: np.ndarray, term: str) -> Assignments:
    """Return the assignments of rows or clusters that could have occurred, or refuse if there is
    only one.
    """
    if design.clusters is None:
        # Numbered arm by arm, rows get the same draws whatever the size of a constant effect.
        units = np.where(treated, np.cumsum(treated) - 1, treated.size - np.cumsum(~treated))
    else:
        units = design.clusters.codes
    by_unit = np.zeros(units.max() + 1, dtype=bool)
    by_unit[units[treated]] = True
    mixed = units[by_unit[units] != treated]
    if design.clusters is not None and mixed.size:
        message = (
            f"{term} varies within cluster {quote(design.clusters.names[mixed[0]])}, so "
            "clusters were not what was randomised. If rows were randomised within them, give the "
            "column as `strata` and not as `cluster`. Otherwise use wild_bootstrap."
        )
        raise InputError("treatment_varies_within_cluster", message, "cluster")
    if min(np.count_nonzero(treated), np.count_nonzero(~treated)) < 2:
        message = f"The test needs at least two rows at each value of {term}."
        raise InputError("too_few_treated", message, "target")
    assignments = Assignments(units, unit_strata(design, units), by_unit)
    if assignments.number(1) == 1:
        message = (
            f"{term} is the same throughout each stratum, so there is nothing to permute. "
            "If whole groups were randomised, give their column as cluster."
        )
        raise InputError("unidentified_target", message, "strata")
    return assignments
