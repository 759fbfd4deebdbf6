"""Checks of a design for methods whose theory needs many clusters."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri, fdtrc

from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.messages import quote
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.diagnostics.arms import dummies
from quantinfer.engine.diagnostics.diagnosis import Diagnosis, diagnose
from quantinfer.engine.formula import Design, Sample
from quantinfer.engine.stats.groups import run_starts


def check_many_clusters(
    design: Design, tested: Sequence[int], diagnosis: Diagnosis | None = None
) -> list[Notice]:
    """Warn of clusters too few or too unequal for a test of the `tested` terms."""
    if design.clusters is None:
        return []
    codes, count = design.clusters.codes, len(design.clusters.names)
    which = f" of {quote(design.dimension_names[0])}" if design.two_way else ""
    if count < rules.MANY_CLUSTERS:
        message = (
            f"With {count} clusters{which}, fewer than {rules.MANY_CLUSTERS}, this method rejects "
            f"true hypotheses too often and its intervals are too narrow. {_remedy(design, tested)}"
        )
        return [Notice(code="few_clusters", message=message)]
    for term, high in dummies(design, tested):
        fewest, name = min(
            (np.count_nonzero(np.bincount(each.codes[side])), name)
            for each, name in zip(design.dimensions, design.dimension_names, strict=True)
            for side in (high, ~high)
        )
        if fewest < rules.CLUSTERS_IN_EACH_ARM:
            remedy = _remedy(design, tested)
            if design.two_way:
                remedy = f"Those are of {quote(name)}: ask for advice with that alone as `cluster`."
            message = (
                f"One of the two values of {quote(term)} occurs in only {fewest} of the clusters, "
                "so tests of it can reject far too often however many clusters there are in all. "
                f"{remedy}"
            )
            return [Notice(code="few_treated_clusters", message=message)]
    effective = (diagnosis or diagnose(design, tested, [0.5])).effective_clusters
    if effective >= rules.EFFECTIVE_CLUSTERS:
        return []
    sizes = np.bincount(codes, design.weights)
    message = (
        f"The estimate rests so unequally on the {count:,} clusters{which} that their effective "
        f"number is {effective:.0f}; the largest, {quote(design.clusters.names[sizes.argmax()])}, "
        f"holds {sizes.max() / sizes.sum():.0%} of the "
        f"{'rows' if design.weights is None else 'weight'}. Tests can then reject far too often. "
        f"{_remedy(design, tested)}"
    )
    return [Notice(code="unequal_clusters", message=message)]


def check_rank_clusters(
    design: Design, tested: Sequence[int], diagnosis: Diagnosis
) -> list[Notice]:
    """Warn of few or unequal clusters for rank inversion, which allows for all but the fewest."""
    notices = check_many_clusters(design, tested, diagnosis)
    if (
        design.two_way
        or (design.n_clusters or 0) < rules.CLUSTERS_FOR_RANK
        or diagnosis.effective_clusters < rules.EFFECTIVE_CLUSTERS_FOR_RANK
    ):
        return notices
    message = (
        f"The effective number of clusters is {diagnosis.effective_clusters:.0f}. Rank tests and "
        "intervals allow for that by their degrees of freedom, at a cost in power."
    )
    return [Notice(code=each.code, message=message, level_holds=True) for each in notices]


def check_influence(diagnosis: Diagnosis, ordinary: bool) -> list[Notice]:
    """Warn if the clusters or rows that weigh most also have unusual errors.

    `wild_bootstrap`, which is for the `ordinary` estimator, allows for that.
    """
    if diagnosis.linked is None:
        return []
    remedy = "wild_bootstrap allows for that." if ordinary else "Compare the result without them."
    message = (
        f"A small part of the data can decide the estimate: {diagnosis.linked}. Standard errors "
        f"are then too small, and tests can reject far too often. {remedy}"
    )
    return [Notice(code="influential_data", message=message)]


def check_restrictions(rank: int, diagnosis: Diagnosis) -> list[Notice]:
    """Warn if there are too few effective clusters to test `rank` restrictions together.

    A test that takes its covariance as known then has about Hotelling's law. It warns if by that
    law a 5% test would reject over 7.5%.
    """
    df = max(diagnosis.effective_clusters - 1, rank)
    below = df - rank + 1
    if rank == 1 or fdtrc(rank, below, chdtri(rank, 0.05) * below / (rank * df)) <= 0.075:
        return []
    message = (
        f"The effective number of clusters is {diagnosis.effective_clusters:.0f}, too few to "
        f"test {rank} restrictions together, so the test can reject too often. Test one at a time, "
        'or use fit with standard_errors "rank", which allows for their number.'
    )
    return [Notice(code="many_restrictions", message=message)]


def check_effects(diagnosis: Diagnosis, level_holds: bool) -> list[Notice]:
    """Warn if the fixed effects have too few rows each beyond the outermost quantile.

    `level_holds` says that the test is valid if the tested terms have no effect at all.
    """
    if diagnosis.rows_per_effect * diagnosis.tail >= rules.TAIL_ROWS_IN_FIXED_EFFECT:
        return []
    toward_median = (
        "so estimates at the outer quantiles are biased toward the effect at the median."
    )
    if diagnosis.displaced:
        level_holds = False
        consequence = (
            "and a tested term changes the outcome's spread, so its estimate at this quantile is "
            "biased. The test can reject though the term has no effect there. Use coarser fixed "
            "effects, or test several quantiles together."
        )
    elif diagnosis.tail == 0.5 or (level_holds and not diagnosis.flattened):
        return []
    elif level_holds:
        consequence = (
            f"{toward_median} The test that there is no effect at all is valid, but read the "
            "curve's shape with care."
        )
    else:
        consequence = (
            f"{toward_median} Tests and intervals there can be wrong. Use the median, or coarser "
            "fixed effects."
        )
    message = f"A fixed effect has about {diagnosis.rows_per_effect:.0f} rows, {consequence}"
    if diagnosis.nested:
        return [
            Notice(code="fixed_effects_within_clusters", message=message, level_holds=level_holds)
        ]
    return [Notice(code="small_fixed_effects", message=message, level_holds=level_holds)]


def _remedy(design: Design, tested: Sequence[int]) -> str:
    """Word the remedy for too few clusters: the method that can run on these data."""
    assert design.clusters is not None
    if design.two_way:
        fewer, more = map(quote, design.two_way)
        return (
            f"If rows with the same {fewer} share only a shift, make it a fixed effect and "
            f"cluster by {more} alone. `check` measures how often either test errs."
        )
    starts = run_starts(design.clusters.codes)
    column = design.x[:, tested[0]]
    varies = np.maximum.reduceat(column, starts) > np.minimum.reduceat(column, starts)
    if varies.all():
        return (
            "crk, which fits each cluster alone, does not need many. Ask for advice for its spec."
        )
    if any(dummies(design, tested[:1])):
        return "placebo is made for few treated or control clusters. Ask for advice for its spec."
    return "No method here is made for this design; `check` measures how often this test errs."


def cluster_labels(sample: Sample) -> tuple[np.ndarray, list[str]]:
    """Return each row's cluster code and the clusters' names, in a sample that has clusters."""
    assert sample.clusters is not None, "the spec requires `cluster`"
    return sample.clusters.codes, sample.clusters.names


def cluster_values(sample: Sample, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return one of each cluster's `values`, and the clusters within which they vary."""
    codes, names = cluster_labels(sample)
    chosen = np.empty(len(names), values.dtype)
    chosen[codes] = values
    return chosen, np.unique(codes[values != chosen[codes]])
