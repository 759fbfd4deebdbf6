"""Checks a `crk` job and lays out its clusters, or pairs of clusters."""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.crk import CrkSpec
from quantinfer.engine.data import Table
from quantinfer.engine.data.messages import listing
from quantinfer.engine.diagnostics.clusters import cluster_labels
from quantinfer.engine.formula import Design, Sample, select_rows
from quantinfer.engine.formula.arms import Coding
from quantinfer.engine.inference.few_clusters import cluster_subsets
from quantinfer.engine.inference.few_clusters.cluster_subsets import Estimation
from quantinfer.engine.inference.few_clusters.supplied import supplied_curves
from quantinfer.engine.inference.permutations import count_matchings
from quantinfer.engine.inference.restrictions import per_quantile
from quantinfer.engine.jobs.protocol import Refusals
from quantinfer.engine.methods.crk import sign_changes
from quantinfer.engine.methods.crk.panels import build_panel, skew_notices
from quantinfer.engine.methods.crk.regressions import coding_of, regressions
from quantinfer.engine.methods.crk.subsets import all_pairs, is_between, subsets_of, usable_subsets


class Inputs(NamedTuple):
    """A `crk` job, checked against its data.

    Between clusters, the subsets are every treated cluster with every control, in that order.
    """

    spec: CrkSpec
    estimation: Estimation
    null: np.ndarray
    sizes: sign_changes.SignSizes
    n_treated: int  # 0 within clusters
    n_clusters: int

    @property
    def warnings(self) -> list[Notice]:
        return self.estimation.warnings

    @property
    def smallest_p_value(self) -> float:
        """The least p-value that the clusters and draws allow."""
        return self.sizes.level.p_value(self.sizes.n_matchings)

    @property
    def coding(self) -> Coding:
        """Which rows are treated, and the factors' reference levels."""
        return self.estimation.coding


def build(spec: CrkSpec, table: Table | None, limits: Limits) -> Inputs:
    """Check a `crk` spec against its data, lay out the clusters or pairs, and size the test."""
    refused = Refusals()
    built = build_stack({0: spec}, {0: table}, limits, refused)
    if refused:
        raise refused[0]
    return built[0]


def build_stack(
    specs: Mapping[int, CrkSpec],
    tables: Mapping[int, Table | None],
    limits: Limits,
    refused: Refusals,
) -> dict[int, Inputs]:
    """Do as `build` for each table. The specs differ only in their seeds."""
    spec = next(iter(specs.values()))
    if spec.traits.supplied:
        found = refused.each(lambda unit: _from_estimates(spec, tables[unit], limits), tables)
    else:
        designs = refused.each(
            lambda unit: cluster_subsets.design_of(spec, tables[unit], limits), tables
        )
        if spec.is_panel:
            found = refused.each(lambda unit: _panel(spec, designs[unit]), designs)
        else:
            found = regressions(spec, designs, refused)

    @cache
    def sized(
        n_subsets: int, n_treated: int, n_clusters: int, n_quantiles: int
    ) -> tuple[sign_changes.SignSizes, np.ndarray]:
        """Return the test's dimensions and its null, which most of a stack's samples share."""
        sizes = _sizes(spec, n_subsets, n_treated, n_clusters, n_quantiles)
        return sizes, per_quantile(spec.null, n_quantiles, "null")

    def inputs(unit: int) -> Inputs:
        """Count a sample's clusters, and size its test."""
        estimation = found[unit]
        subsets = estimation.subsets
        n_clusters = len(set(subsets.ravel().tolist()))
        n_treated = 0 if subsets.shape[1] == 1 else len(set(subsets[:, 0].tolist()))
        sizes, null = sized(len(subsets), n_treated, n_clusters, estimation.n_quantiles)
        return Inputs(specs[unit], estimation, null, sizes, n_treated, n_clusters)

    return refused.each(inputs, found)


def _sizes(
    spec: CrkSpec, n_subsets: int, n_treated: int, n_clusters: int, n_quantiles: int
) -> sign_changes.SignSizes:
    """Return the dimensions of the test, or refuse if it has nothing to compare."""
    if n_clusters < 2:
        message = "The test compares clusters, and fewer than two give an estimate."
        raise InputError("too_few_clusters", message, "cluster")
    if not is_between(spec):
        return sign_changes.size_test(spec, n_subsets, n_quantiles)
    n_control = n_clusters - n_treated
    n_matchings = min(count_matchings(n_treated, n_control), spec.matchings)
    return sign_changes.size_test(spec, min(n_treated, n_control), n_quantiles, n_matchings)


def _panel(spec: CrkSpec, design: Design) -> Estimation:
    """Set up quantile difference in differences on each pair of a treated and a control cluster."""
    assert spec.treatment is not None
    assert design.treated is not None
    names = cluster_labels(design)[1]
    subsets = subsets_of(spec, design, len(spec.quantiles))
    own = cluster_subsets.determined_by(design, design.treated.astype(np.intp))
    if design.groups is not None or not own.all():
        message = (
            "Quantile difference in differences takes no controls or fixed effects. "
            "Write the formula as outcome ~ 1."
        )
        raise InputError("invalid_spec", message, "formula")
    panel, notices = build_panel(spec, design, subsets)
    units = np.diff(panel.starts)
    fault = (
        "unbalanced_panel",
        "No unit is seen in all three periods in",
        "Choose other `periods`",
    )
    usable, dropped = usable_subsets(spec, subsets, (units[subsets] == 0).any(axis=1), names, fault)
    panel = panel._replace(subsets=subsets[usable])
    used = np.unique(panel.subsets)
    return Estimation(
        estimator="panel_differences",
        model=panel,
        subsets=panel.subsets,
        names=names,
        term=spec.treatment,
        quantiles=spec.quantiles,
        n_obs=3 * int(units[used].sum()),
        scale=cluster_subsets.effect_scale(panel.outcomes.ravel()),
        warnings=[
            *design.warnings,
            *notices,
            *dropped,
            *cluster_subsets.small_clusters(names, used, units[used], spec.quantiles),
            *skew_notices(panel, spec.quantiles),
        ],
        coding=coding_of(spec, design, spec.treatment),
    )


_INCOMPLETE = ("missing_estimates", "Estimates are missing for", "Supply them")


def _from_estimates(spec: CrkSpec, table: Table | None, limits: Limits) -> Estimation:
    """Read the estimates that the data supply."""
    sample = select_rows(spec, table, limits)
    read = _supplied if spec.control_column is None else _supplied_pairs
    return read(spec, sample, limits)._replace(coding=Coding({}, sample.treated_arm))


def _supplied(spec: CrkSpec, sample: Sample, limits: Limits) -> Estimation:
    """Arrange supplied estimates that give each cluster a curve. A pair's is the
    difference of two.
    """
    codes, names = cluster_labels(sample)
    curves = supplied_curves(spec, sample, codes, np.arange(len(names)), names, limits)
    subsets = subsets_of(spec, sample, curves.values.shape[1])
    usable, notices = usable_subsets(
        spec, subsets, ~curves.complete[subsets].all(axis=1), names, _INCOMPLETE
    )
    subsets = subsets[usable]
    values = curves.values[subsets[:, 0]]
    scale = cluster_subsets.ORIGIN_SHARE * float(np.abs(values).max())
    if spec.treatment is not None:
        values = values - curves.values[subsets[:, 1]]
    term = spec.treatment or str(spec.estimate_column)
    warnings = [*sample.warnings, *curves.warnings, *notices]
    return Estimation(
        "supplied", values, subsets, names, term, curves.quantiles, None, scale, warnings
    )


def _supplied_pairs(spec: CrkSpec, sample: Sample, limits: Limits) -> Estimation:
    """Arrange supplied estimates that give each treated cluster a curve with each
    control cluster.
    """
    codes, treated = cluster_labels(sample)
    control = sample.labels["control_column"]
    if both := sorted(set(treated) & set(control.names)):
        message = (
            f"Both {spec.cluster} and {spec.control_column} hold the id {listing(both)}. "
            "A cluster is either treated or a control: give each its own id."
        )
        raise InputError("invalid_pairs", message, "control_column")
    names = [*treated, *control.names]
    subsets = all_pairs(np.arange(len(treated)), np.arange(len(treated), len(names)), 1)
    owners = codes * len(control.names) + control.codes
    curves = supplied_curves(spec, sample, owners, subsets, names, limits)
    usable, notices = usable_subsets(spec, subsets, ~curves.complete, names, _INCOMPLETE)
    values, term = curves.values[usable], str(spec.estimate_column)
    warnings = [*sample.warnings, *curves.warnings, *notices]
    return Estimation(
        "supplied", values, subsets[usable], names, term, curves.quantiles, None, 0.0, warnings
    )
