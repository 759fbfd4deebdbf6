"""Checks a `placebo` job and lays out its clusters."""

from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.placebo import PlaceboSpec
from quantinfer.engine.data import Table
from quantinfer.engine.diagnostics.clusters import cluster_labels
from quantinfer.engine.estimators.by_cluster.regressions import Regressions
from quantinfer.engine.formula import Design, Sample, select_rows
from quantinfer.engine.formula.arms import Coding
from quantinfer.engine.inference.few_clusters import cluster_subsets
from quantinfer.engine.inference.few_clusters.cluster_subsets import Estimation, describe
from quantinfer.engine.inference.few_clusters.supplied import supplied_curves
from quantinfer.engine.inference.randomness import uniforms
from quantinfer.engine.inference.restrictions import per_quantile
from quantinfer.engine.methods.placebo import assignments
from quantinfer.engine.methods.placebo.adoption import Adoption, read_adoption
from quantinfer.engine.methods.placebo.cohorts import Cohorts
from quantinfer.engine.methods.placebo.estimates import ClusterModel, from_rows
from quantinfer.engine.methods.placebo.precision import Precision


class Inputs(NamedTuple):
    """A `placebo` job, checked against its data."""

    spec: PlaceboSpec
    estimation: Estimation
    clusters: list[str]
    null: np.ndarray
    sizes: assignments.PlaceboSizes
    size_matched: bool
    cohorts: Cohorts | None
    precision: Precision | None
    regressions: Regressions | None  # for the comparisons that pool clusters
    pairs: np.ndarray | None  # for Canay, Romano and Shaikh: treated and control, as in `names`

    @property
    def warnings(self) -> list[Notice]:
        return self.estimation.warnings

    @property
    def smallest_p_value(self) -> float:
        """The least p-value that the clusters and draws allow."""
        return self.sizes.level.p_value(1)

    @property
    def coding(self) -> Coding:
        """Which rows are treated, and the factors' reference levels."""
        return self.estimation.coding


def build(spec: PlaceboSpec, table: Table | None, limits: Limits) -> Inputs:
    """Check a `placebo` spec against its data, lay out its clusters, and size the test."""

    sample: Sample
    if spec.traits.supplied:
        assert spec.treatment is not None
        sample = select_rows(spec, table, limits)
        everyone = cluster_subsets.treated_clusters(sample, spec.treatment)
        plan, coding = _supplied(spec, sample, limits), Coding({}, sample.treated_arm)
    else:
        sample, adoption = _design(spec, table, limits)
        everyone, plan = adoption.treated, from_rows(spec, sample, adoption, limits)
        coding = sample.coding(None if spec.treatment else sample.terms.index(adoption.treatment))
    estimation, clusters = plan.estimation, plan.clusters
    treated = everyone[clusters]
    cluster_subsets.require_both_sides(treated)
    if plan.cohorts and (unfit := [k for k in spec.comparisons if k != "ibragimov_muller"]):
        message = (
            f"The comparison {unfit[0]} needs one date of adoption, and adoption is staggered. "
            "Remove it from `comparisons`."
        )
        raise InputError("staggered_adoption", message, "comparisons")

    adjusted, notices = _adjustment(spec, treated)
    estimation = estimation._replace(warnings=[*estimation.warnings, *notices], coding=coding)
    sizes = assignments.size_test(spec, treated, estimation.n_quantiles, adjusted)
    pairs = None
    if "canay_romano_shaikh" in spec.comparisons:
        pairs = _pairs(spec, sample, everyone, clusters)
    null = per_quantile(spec.null, estimation.n_quantiles, "null")
    names = cluster_labels(sample)[1]
    return Inputs(
        spec=spec,
        estimation=estimation,
        clusters=[names[cluster] for cluster in clusters],
        null=null,
        sizes=sizes,
        size_matched=plan.regressions is not None and plan.regressions.balancing is not None,
        cohorts=plan.cohorts,
        precision=plan.precision,
        regressions=plan.regressions if spec.comparisons else None,
        pairs=pairs,
    )


def _design(spec: PlaceboSpec, table: Table | None, limits: Limits) -> tuple[Design, Adoption]:
    """Build the design, and read from it which clusters are treated and when.

    Fixed effects are absorbed only where slopes are compared, since a level needs an intercept.
    """

    def built(absorb: bool) -> tuple[Design, Adoption]:
        """Build the design with or without absorbing the fixed effects, and read its adoption."""
        design = cluster_subsets.design_of(spec, table, limits, absorb)
        assert table is not None
        return design, read_adoption(spec, design, table)

    design, adoption = built(absorb=not spec.traits.binary)
    if adoption.post is None and design.groups is not None:
        return built(absorb=False)
    return design, adoption


def _adjustment(spec: PlaceboSpec, treated: np.ndarray) -> tuple[bool, list[Notice]]:
    """Return whether the test adjusts for unequal variances, and warn if a lone cluster prevents
    that.
    """
    n_treated, n_control = int(treated.sum()), int((~treated).sum())
    wanted = n_treated != n_control if spec.adjust is None else spec.adjust
    if min(n_treated, n_control) >= 2:
        return wanted, []
    cause = (
        f"needs two clusters on each side, and there are {n_treated} treated and "
        f"{n_control} control"
    )
    if "ibragimov_muller" in spec.comparisons:
        message = f"The Ibragimov-Müller test {cause}. Remove it from `comparisons`."
        raise InputError("too_few_clusters", message, "comparisons")
    if spec.adjust:
        message = f"The adjustment for unequal variances {cause}. Set `adjust` to false."
        raise InputError("too_few_clusters", message, "adjust")
    message = (
        f"The adjustment for unequal variances {cause}. The test is unadjusted, which is valid "
        "only if the lone cluster is no more prone to shocks than the others. No test can check "
        "that from one cluster."
    )
    return False, [Notice(code="adjustment_unavailable", message=message)] if wanted else []


def _pairs(
    spec: PlaceboSpec, sample: Sample, everyone: np.ndarray, clusters: np.ndarray
) -> np.ndarray:
    """Pair each treated cluster with a control for Canay, Romano and Shaikh: by `pair`, or at
    random.
    """
    treated, control = clusters[everyone[clusters]], clusters[~everyone[clusters]]
    if spec.pair is not None:
        pairs = cluster_subsets.fixed_pairs(sample, everyone)
        pairs = pairs[np.isin(pairs, clusters).all(axis=1)]
        if len(pairs):
            return pairs
    elif treated.size == control.size:
        assert spec.seed is not None
        order = np.argsort(uniforms(spec.seed, "pairs", 0, 1, control.size)[0])
        return np.column_stack([treated, control[order]])
    message = (
        f"The Canay-Romano-Shaikh test pairs every treated cluster with a control, and there are "
        f"{treated.size} treated and {control.size} control. Remove it from `comparisons`."
    )
    raise InputError("invalid_pairs", message, "comparisons")


def _supplied(spec: PlaceboSpec, sample: Sample, limits: Limits) -> ClusterModel:
    """Arrange supplied estimates as a curve for each cluster, and drop clusters that lack some."""
    codes, names = cluster_labels(sample)
    subsets = np.arange(len(names))[:, None]
    curves = supplied_curves(spec, sample, codes, subsets, names, limits)
    usable, warnings = curves.complete, [*sample.warnings, *curves.warnings]
    if not usable.all():
        cause = f"Estimates are missing for {describe(names, subsets[~usable])}"
        warnings.append(cluster_subsets.leave_out(spec, "missing_estimates", cause, "Supply them"))
    values = curves.values[usable]
    estimation = Estimation(
        "supplied",
        values,
        subsets[usable],
        names,
        str(spec.treatment),
        curves.quantiles,
        None,
        0.0,
        warnings,
    )
    return ClusterModel(estimation, np.flatnonzero(usable))
