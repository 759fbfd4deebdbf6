"""The inputs of `decomposition`."""

from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.decomposition import DecompositionSpec
from quantinfer.engine.data import Table
from quantinfer.engine.data.column import spell
from quantinfer.engine.data.messages import listing, quote
from quantinfer.engine.formula import Design, build_design
from quantinfer.engine.formula.arms import Coding
from quantinfer.engine.inference.measures import Summaries, summaries_of
from quantinfer.engine.inference.shared_draws import SharedUnits
from quantinfer.engine.methods.decomposition import diagnostics
from quantinfer.engine.methods.decomposition.groups import Group, group_of
from quantinfer.engine.methods.decomposition.reweighting import Odds, fit_odds
from quantinfer.engine.stats.densities import silverman
from quantinfer.engine.stats.influence import row_weights


class Inputs(NamedTuple):
    """A `decomposition` job, checked against its data."""

    spec: DecompositionSpec
    design: Design
    reference: Group
    other: Group
    # 1 if the reference group is the lower, and else -1: effects are the higher's less the lower's.
    sign: float
    odds: Odds
    wanted: Summaries
    # With `rif`: the columns of each covariate, and each group's bandwidth.
    covariates: dict[str, list[int]]
    bandwidths: list[float]
    warnings: list[Notice]
    shared: SharedUnits | None = None  # in a member of a family

    @property
    def coding(self) -> Coding:
        """The factors' reference levels."""
        return self.design.coding()

    @property
    def n_units(self) -> int:
        """The number of clusters, or without any of rows."""
        return self.design.n_clusters or self.design.y.size


def build(spec: DecompositionSpec, table: Table | None, limits: Limits) -> Inputs:
    """Check a `decomposition` spec against its data: two groups, whose covariates overlap."""
    design = build_design(spec, table, limits, labels=spec.label_columns, absorb="none")
    assert table is not None
    if design.terms[0] != "Intercept":
        raise InputError("intercept_needed", "A decomposition needs an intercept.", "formula")
    if np.ptp(design.y) == 0:
        message = (
            f"The outcome is {design.y[0]:g} in every row in use, so there is nothing to "
            "decompose. Check the formula and `where`."
        )
        raise InputError("constant_outcome", message, "formula")
    lower, higher = _groups(spec, design, table)
    sign = 1.0 if _reference_is_lower(spec, lower.name, higher.name) else -1.0
    reference, other = (lower, higher) if sign > 0 else (higher, lower)
    wanted, odds = summaries_of(design, spec.quantiles, spec.measures), fit_odds(reference, other)
    covariates, bandwidths = {}, []
    if spec.estimator == "rif":
        covariates = _covariates(design)
        bandwidths = [spec.density_bandwidth or silverman(group.y) for group in (reference, other)]
    warnings = design.warnings + diagnostics.check_overlap(spec, design, reference, other, odds)
    warnings += diagnostics.check_sizes(spec, design, reference, other, odds, wanted)
    warnings += diagnostics.check_outcome(spec, (reference, other), bandwidths, wanted)
    return Inputs(
        spec, design, reference, other, sign, odds, wanted, covariates, bandwidths, warnings
    )


def _groups(spec: DecompositionSpec, design: Design, table: Table) -> list[Group]:
    """Return the lower and the higher group. Refuse any other number, and one too small to fit."""
    column = table.resolve(spec.group, "group")
    codes, names = table.data[column].labels(design.source_rows, declared_order=True)
    if len(names) != 2:
        message = (
            f"A decomposition compares two groups, and in the rows in use {quote(spec.group)} has "
            f"{len(names):,}: {listing(names)}. Choose two with `where`."
        )
        raise InputError("invalid_group", message, "group")
    if any(column in own for own in design.recipe.term_columns().values()):
        message = (
            f"{quote(spec.group)} divides the rows into the groups, so it cannot be a covariate "
            f"too. Remove it from the formula; after a dot, write y ~ . - {spec.group}."
        )
        raise InputError("group_among_covariates", message, "formula")
    units = np.arange(codes.size) if design.clusters is None else design.clusters.codes
    groups = []
    for code, name in enumerate(names):
        rows = np.flatnonzero(codes == code)
        if np.ptp(units[rows]) == 0:
            message = (
                f"The group {quote(name)} has one {'cluster' if design.clusters else 'row'}, so "
                "nothing shows how its distribution varies between samples. Check `group`, "
                "`cluster` and `where`."
            )
            raise InputError(
                "single_cluster" if design.clusters else "too_few_rows", message, "group"
            )
        weights = row_weights(design)[0, rows]
        groups.append(group_of(name, design.x[rows], design.y[rows], weights, units[rows]))
    return groups


def _reference_is_lower(spec: DecompositionSpec, lower: str, higher: str) -> bool:
    """Read `reference`: the word "lower" or "higher", or else a group's value."""
    given = spec.reference
    name = spell(given) if isinstance(given, float) else str(given)
    choices = {lower: True, higher: False, "lower": True, "higher": False}
    if name in choices:
        return choices[name]
    message = (
        f"{quote(name)} is neither group of {quote(spec.group)}. Give {quote(lower)} or "
        f"{quote(higher)}, or write lower or higher."
    )
    raise InputError("invalid_spec", message, "reference")


def _covariates(design: Design) -> dict[str, list[int]]:
    """Map each covariate to its columns, with the intercept last.

    Columns that are made from the same columns of the data are one covariate: a factor's dummies,
    or experience and its square. A product of two is one more.
    """
    sources, factors = design.recipe.term_columns(), design.recipe.term_factors()
    names: dict[frozenset[str], str] = {}
    found: dict[str, list[int]] = {}
    for j, term in enumerate(design.terms[1:], 1):
        if j >= design.n_reported:
            name = next(own for own in design.recipe.effects if term.startswith(f"C({own})["))
        elif len(sources[term]) == 1:
            (name,) = sources[term]
        else:
            written = ":".join(factor.name for factor in factors[term])
            name = names.setdefault(frozenset(sources[term]), written)
        found.setdefault(name, []).append(j)
    found.setdefault("Intercept", []).append(0)
    return found
