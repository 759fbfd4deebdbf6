"""Checks a `subsampling` spec against its data, and settles how resamples are drawn."""

import math
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.subsampling import BOOTSTRAPS, SizeRule, SubsamplingSpec
from quantinfer.engine.data import Table
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.diagnostics.arms import dummies, rows_per_tail_row
from quantinfer.engine.diagnostics.clusters import check_influence
from quantinfer.engine.diagnostics.densities import check_scores
from quantinfer.engine.diagnostics.diagnosis import Diagnosis
from quantinfer.engine.diagnostics.panels import check_halves
from quantinfer.engine.estimators.inputs import biased_by_small_effects, pooled_design
from quantinfer.engine.formula import Design
from quantinfer.engine.formula.arms import Coding
from quantinfer.engine.formula.points import Points, points_of
from quantinfer.engine.inference.measures import check_regressed_measures
from quantinfer.engine.inference.pooled_inputs import checked_hypothesis, joint_terms
from quantinfer.engine.inference.pvalues import tail_count
from quantinfer.engine.inference.relative import ControlGroup, control_group
from quantinfer.engine.inference.resampling_schemes import Scheme, build_scheme, unit_strata
from quantinfer.engine.inference.restrictions import LinearHypothesis
from quantinfer.engine.inference.shared_draws import SharedUnits

_APPROXIMATE = Notice(
    code="approximate_draws",
    message=(
        "The draws are approximate: they sum the scores at the estimate with random multipliers, "
        "refit nothing, and rest on an estimate of the density. For refits, leave `sampling` out."
    ),
)


class Inputs(NamedTuple):
    """A `subsampling` job, checked against its data, with its resampling scheme.

    `tested` are the terms in the hypothesis. `enumerated` means that every block is a draw.
    """

    spec: SubsamplingSpec
    design: Design
    hypothesis: LinearHypothesis
    tested: list[int]
    joint: list[int] | None
    scheme: Scheme
    draws: int
    enumerated: bool
    warnings: list[Notice]
    points: Points | None
    # Whose leverage the scores are corrected for; see `pooled_design`.
    leverage_design: Design
    symmetric: bool  # a one-sided test takes its draws with alternating signs
    control: ControlGroup | None  # with `relative`
    effective_clusters: float
    shared: SharedUnits | None = None  # in a member of a family

    @property
    def coding(self) -> Coding:
        """Which rows are treated, and the factors' reference levels."""
        return self.design.coding()


def build(spec: SubsamplingSpec, table: Table | None, limits: Limits) -> Inputs:
    """Check a `subsampling` spec against its data, and settle the units, size and number of its
    draws.
    """
    design, leverage_design = pooled_design(spec, table, limits)
    points = points_of(spec, design, table, limits)
    checked = checked_hypothesis(
        spec, leverage_design, spec.corrections.trust_flat_nulls, biased_by_small_effects(spec)
    )
    hypothesis, tested, diagnosis, warnings = checked
    if spec.sampling == "scores":
        warnings += [_APPROXIMATE, *check_scores(spec, design, diagnosis)]

    warnings += check_influence(diagnosis, spec.ordinary)
    warnings += check_halves(spec, leverage_design, tested, diagnosis)[1]
    warnings += check_regressed_measures(spec, design)
    units = _units(spec, design)
    strata = unit_strata(design, units)
    warnings += _check_strata(spec, strata)
    size = _subsample_size(spec, leverage_design, units, tested)
    if _needs_half_samples(spec, design, diagnosis):
        size = (strata.size + 1) // 2
    scheme = build_scheme(spec.sampling, units, strata, size)
    for codes, names in design.dimensions[1:]:
        second = build_scheme(spec.sampling, codes, np.zeros(len(names), np.intp), len(names))
        scheme = scheme._replace(second=second)
    warnings += _check_size(spec, design, scheme)
    enumerated = spec.sampling == "blocks" and scheme.n_blocks <= spec.draws
    draws = scheme.n_blocks if enumerated else spec.draws
    warnings += _check_draws(spec, draws, enumerated, min(draws, strata.size), hypothesis)
    joint = joint_terms(spec, design)
    return Inputs(
        spec,
        design,
        hypothesis,
        tested,
        joint,
        scheme,
        draws,
        enumerated,
        warnings,
        points,
        leverage_design,
        spec.corrections.symmetric_draws and spec.recenter and diagnosis.skews_draws,
        control_group(spec, design, hypothesis),
        diagnosis.effective_clusters,
    )


def unit_name(spec: SubsamplingSpec) -> str:
    """Name what is drawn, in the plural: periods, clusters or rows."""
    return "periods" if spec.sampling == "blocks" else "clusters" if spec.cluster else "rows"


def _units(spec: SubsamplingSpec, design: Design) -> np.ndarray:
    """Return the code of the unit that each row is drawn with: its period, its cluster
    or itself.
    """
    if spec.sampling == "blocks":
        return np.unique(design.numbers["time"], return_inverse=True)[1]
    return np.arange(design.y.size) if design.clusters is None else design.clusters.codes


def _subsample_size(
    spec: SubsamplingSpec, design: Design, units: np.ndarray, tested: list[int]
) -> int:
    """Return the number of units in a resample: the spec's, or by default the paper's rule, up to
    half.
    """
    n_units, size = int(units.max()) + 1, spec.subsample_size
    if n_units < 2:
        message = f"Resampling needs at least two {unit_name(spec)}."
        raise InputError(
            "too_few_rows", message, "time" if spec.sampling == "blocks" else "formula"
        )
    if spec.sampling in BOOTSTRAPS:
        return n_units
    if size is None:
        smallest = _smallest_sample(spec, design, units, tested)
        size = (
            math.ceil(smallest + n_units ** (1 / rules.SUBSAMPLE_ROOT))
            if spec.ordinary
            else n_units
        )
        if spec.sampling == "blocks":
            size = min(size, max(math.ceil(smallest), n_units // rules.SEPARATE_BLOCKS))
        return min(size, n_units // 2)
    if isinstance(size, SizeRule):
        power = 0.0 if size.root is None else n_units ** (1 / size.root)
        size = max(
            1, math.ceil(round(min(size.base, n_units + 1) + size.share * n_units + power, 9))
        )
    largest = n_units - (spec.sampling != "with_replacement")
    if size > largest:
        message = (
            f"The subsample would hold {size:,} of the {n_units:,} {unit_name(spec)}. Set "
            f"subsample_size to at most {largest:,}, or set sampling to pairs for the bootstrap."
        )
        raise InputError("subsample_too_large", message, "subsample_size")
    return size


def _needs_half_samples(spec: SubsamplingSpec, design: Design, diagnosis: Diagnosis) -> bool:
    """Return whether the default subsample should be half the data, and not the paper's small one.

    Small subsamples mimic the whole only if errors shrink as √n, which ties and gaps prevent. With
    uneven weights, they mostly lack the heavy rows that make the whole vary. And they are too small
    for a multi-step estimator's first step. Halves, drawn without replacement, vary as the whole
    does. Rounded up, they are never scaled down, which would let an estimate's jump between tied
    values exceed all of theirs.
    """
    weights = design.weights
    uneven = weights is not None and weights.mean() ** 2 < rules.EVEN_WEIGHTS * np.mean(weights**2)
    awkward = diagnosis.tied or diagnosis.gap or bool(uneven) or not spec.ordinary
    chosen = (
        spec.subsample_size is not None or not spec.corrections.half_samples or not spec.recenter
    )
    return not chosen and spec.sampling == "without_replacement" and awkward


def _smallest_sample(
    spec: SubsamplingSpec, design: Design, units: np.ndarray, tested: list[int]
) -> float:
    """Return the fewest units on which the model can plausibly be fitted: m in b = m +
    n^(1/2.01).
    """
    n_units = int(units.max()) + 1
    reach = min(rows_per_tail_row(spec.quantiles), units.size)
    rows = max(
        rules.SMALLEST_SUBSAMPLE, rules.SUBSAMPLE_ROWS_PER_PARAMETER * design.n_parameters, reach
    )
    needs = [rows * n_units / units.size]
    if design.clusters is not None:
        needs.append(rules.SMALLEST_SUBSAMPLE)
    for _, high in dummies(design, tested):
        rarer = min(np.count_nonzero(np.bincount(units[side])) for side in (high, ~high))
        needs.append(rules.SUBSAMPLE_ROWS_PER_PARAMETER * n_units / rarer)
    return max(needs)


def _check_size(spec: SubsamplingSpec, design: Design, scheme: Scheme) -> list[Notice]:
    """Refuse a resample too small for the model, and warn of one too small or too large for the
    test.
    """
    n_units = scheme.strata.size
    rows = scheme.size * design.y.size / n_units
    if rows <= len(design.terms):
        message = (
            f"A resample of about {rows:.0f} rows is too small for {len(design.terms)} terms. "
            "Raise subsample_size, or use fewer terms."
        )
        raise InputError("subsample_too_small", message, "subsample_size")
    notices = []
    if design.groups is not None and spec.sampling not in BOOTSTRAPS:
        # A fixed effect that is drawn whole, with its cluster, loses no rows.
        pairs = np.unique(design.groups * n_units + scheme.units).size
        units_each = pairs / (int(design.groups.max()) + 1)
        if (
            units_each > 1
            and units_each * scheme.size / n_units < rules.SUBSAMPLE_ROWS_PER_PARAMETER
        ):
            message = (
                f"A subsample has fewer than {rules.SUBSAMPLE_ROWS_PER_PARAMETER} "
                f"{unit_name(spec)} for each fixed effect, which overstates the variance. Raise "
                "subsample_size, or set sampling to exponential, which keeps every row."
            )
            notices.append(Notice(code="subsample_too_small", message=message))
    if not notices and rows < rows_per_tail_row(spec.quantiles) <= design.y.size:
        message = (
            f"In a subsample of about {rows:.0f} rows the outer quantiles are its extremes, so "
            "their standard errors and tests are unreliable. Raise subsample_size, or use "
            "quantiles nearer the median."
        )
        notices.append(Notice(code="subsample_too_small", message=message))
    if spec.sampling == "blocks" and rules.SEPARATE_BLOCKS * scheme.size > n_units:
        message = (
            f"The {n_units:,} periods hold fewer than {rules.SEPARATE_BLOCKS} separate blocks of "
            f"{scheme.size:,}, so tests reject too often and intervals are too narrow. Lower "
            "subsample_size if the dependence dies out sooner."
        )
        notices.append(Notice(code="few_blocks", message=message))
    # Such draws centre on the statistic times the scale, which is 1 at half without replacement.
    if not spec.recenter and scheme.scale > rules.LARGEST_CANONICAL_SCALE:
        message = (
            "Subsamples this large that are not recentred reproduce the statistic itself, so the "
            "test has almost no power. Lower subsample_size, or leave recenter out."
        )
        notices.append(Notice(code="subsample_too_large", message=message))
    return notices


def _check_strata(spec: SubsamplingSpec, strata: np.ndarray) -> list[Notice]:
    """Warn of strata with one unit, which never vary, or refuse if all are such."""
    sizes = np.bincount(strata)
    lone = np.count_nonzero(sizes == 1)
    if spec.strata is None or lone == 0:
        return []
    if lone == sizes.size:
        message = (
            f"No stratum has two {unit_name(spec)}, so every resample would be the same. "
            "Use coarser strata."
        )
        raise InputError("singleton_strata", message, "strata")
    message = (
        f"{lone:,} of the {sizes.size:,} strata do not have two {unit_name(spec)}, so they are the "
        "same in every resample. They are taken to vary as much as the others; merge them if not."
    )
    return [Notice(code="singleton_strata", message=message)]


def _check_draws(
    spec: SubsamplingSpec, draws: int, enumerated: bool, most: int, hypothesis: LinearHypothesis
) -> list[Notice]:
    """Refuse too few draws or units for the restrictions, and warn if the draws cannot reach the
    level.
    """
    rank = len(hypothesis.names)
    if most <= rank:
        message = (
            f"Testing {rank} restrictions together needs more than {rank} draws and more than "
            f"{rank} {unit_name(spec)}. Test fewer at once."
        )
        raise InputError("too_many_restrictions", message, "restrictions")
    if tail_count(draws + 1, spec.alpha):
        return []
    noun, remedy = ("blocks", "Use shorter ones.") if enumerated else ("draws", "Use more draws.")
    message = (
        f"With {draws} {noun} the smallest p-value is {1 / (draws + 1):.3g}, so no resampling test "
        f"can reject at {spec.alpha:g} and there are no bands. {remedy}"
    )
    return [Notice(code="level_unreachable", message=message)]
