"""Estimates that the user supplies: a table with a row for each cluster, or pair, and quantile."""

from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.base import DECILES
from quantinfer.api_schemas.specs.few_clusters import FewClustersSpec
from quantinfer.engine.formula import Sample
from quantinfer.engine.inference.few_clusters.cluster_subsets import (
    MAX_ESTIMATES,
    describe,
    listed,
    require_within,
)

# Quantiles from a loop, or stored in single precision, are off in the eighth digit.
QUANTILE_DIGITS = 6


class SuppliedCurves(NamedTuple):
    """The supplied estimates of P subsets at T quantiles."""

    values: np.ndarray  # (P, T), NaN where the table has no row
    quantiles: list[float]
    warnings: list[Notice]

    @property
    def complete(self) -> np.ndarray:
        """Marks the subsets that have an estimate at every quantile."""
        return ~np.isnan(self.values).any(axis=1)


def supplied_curves(
    spec: FewClustersSpec,
    sample: Sample,
    owners: np.ndarray,
    subsets: np.ndarray,
    names: list[str],
    limits: Limits,
) -> SuppliedCurves:
    """Arrange the estimates by subset and quantile. `owners` holds each row's subset."""
    quantiles, positions, warnings = _quantiles(spec, sample, limits)
    width = max(1, len(quantiles))
    what = f"The curves of {len(subsets):,} clusters or pairs"
    require_within(len(subsets) * width, MAX_ESTIMATES, what, "Use fewer quantiles", "quantiles")
    used = positions >= 0
    cells = owners[used] * width + positions[used]
    repeated = np.flatnonzero(np.bincount(cells) > 1) // width
    if repeated.size:
        message = (
            f"There is more than one estimate for {describe(names, subsets[np.unique(repeated)])}"
            + (
                " at the same quantile. Keep one row for each."
                if spec.quantile_column
                else ". Keep one row for each, or name the quantiles in `quantile_column`."
            )
        )
        raise InputError("duplicate_estimates", message, "estimate_column")
    values = np.full((len(subsets), width), np.nan)
    values.flat[cells] = sample.numbers["estimate_column"][used]
    return SuppliedCurves(values, quantiles, warnings)


def _quantiles(
    spec: FewClustersSpec, sample: Sample, limits: Limits
) -> tuple[list[float], np.ndarray, list[Notice]]:
    """Return the quantiles to test, and each row's position among them, or -1."""
    if spec.quantile_column is None:
        if len(spec.quantiles) > 1 and spec.quantiles != DECILES:
            message = "Name the column that says which quantile each estimate is for."
            raise InputError("invalid_spec", message, "quantile_column")
        return (
            spec.quantiles if len(spec.quantiles) == 1 else [],
            np.zeros_like(sample.source_rows),
            [],
        )

    rounded = sample.numbers["quantile_column"].round(QUANTILE_DIGITS)
    levels, codes = np.unique(rounded, return_inverse=True)
    present = levels.tolist()
    if present[0] <= 0 or present[-1] >= 1:
        message = (
            f"The column {spec.quantile_column} runs from {present[0]:g} to {present[-1]:g}. "
            "A quantile lies strictly between 0 and 1 (0.5 is the median)."
        )
        raise InputError("invalid_quantiles", message, "quantile_column")
    quantiles = spec.quantiles
    wanted = np.round(quantiles, QUANTILE_DIGITS).tolist()
    if absent := sorted(set(wanted) - set(present)):
        if quantiles != DECILES:
            message = f"No estimates are at {listed(absent)}. The data have {listed(present)}."
            raise InputError("invalid_quantiles", message, "quantiles")
        quantiles = wanted = present
    limits.enforce("max_quantiles", len(wanted), "The data have {} quantiles", "quantile_column")
    place = {quantile: position for position, quantile in enumerate(wanted)}
    warnings = []
    if unused := [quantile for quantile in present if quantile not in place]:
        message = f"The estimates at {listed(unused)} were not used. List them in `quantiles`."
        warnings.append(Notice(code="quantiles_unused", message=message))
    return quantiles, np.array([place.get(quantile, -1) for quantile in present])[codes], warnings
