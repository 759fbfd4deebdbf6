"""Checks of a design for methods whose theory needs many clusters."""

from collections.abc import Iterable

import numpy as np

from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data import Labels
from quantinfer.engine.data.messages import quote
from quantinfer.engine.formula import Design
from quantinfer.engine.inference.arms import dummies

# Hagemann (2017), Table 1: the test at 5% rejects 10% of true nulls with 10 clusters.
MANY_CLUSTERS = 20
# A rule of thumb: a comparison is only as well estimated as its smaller side.
MANY_ON_EACH_SIDE = 8
# Unequal clusters count as (Σ size)² / Σ size² equal ones. The paper's most unequal design counts
# as about 13 and holds its level.
ENOUGH_IN_EFFECT = 10


def check_many_clusters(design: Design, tested: Iterable[int]) -> list[Notice]:
    """Warn of designs that make the `tested` terms over-reject."""
    if design.clusters is None:
        return []
    codes, count = design.clusters.codes, len(design.clusters.names)
    notices = []
    if count < MANY_CLUSTERS:
        message = (
            f"With {count} clusters, fewer than {MANY_CLUSTERS}, this method rejects true "
            "hypotheses too often and its intervals are too narrow. crk is made for few clusters."
        )
        notices.append(Notice(code="few_clusters", message=message))
    else:
        notices += _dominated(design, design.clusters) + _lopsided(design, codes, tested)
    if design.groups is not None and _nested(design.groups, codes):
        message = (
            "Each fixed effect is estimated within a single cluster. The theory for many small "
            "clusters allows fixed effects only above the clusters, so estimates may be biased "
            "unless every fixed effect has many rows. crk allows an intercept for each cluster."
        )
        notices.append(Notice(code="fixed_effects_within_clusters", message=message))
    return notices


def _dominated(design: Design, clusters: Labels) -> list[Notice]:
    sizes = np.bincount(clusters.codes, design.weights)
    shares = sizes / sizes.sum()
    effective, largest = 1 / (shares**2).sum(), int(shares.argmax())
    if effective >= ENOUGH_IN_EFFECT:
        return []
    message = (
        f"The {sizes.size} clusters are so unequal that they count as about {effective:.0f}: "
        f"{quote(clusters.names[largest])} alone holds {shares[largest]:.0%} of the data. Tests "
        "can then reject far too often. crk and placebo give every cluster the same weight."
    )
    return [Notice(code="unequal_clusters", message=message)]


def _lopsided(design: Design, codes: np.ndarray, tested: Iterable[int]) -> list[Notice]:
    for term, high in dummies(design, tested):
        fewest = min(np.count_nonzero(np.bincount(codes[side])) for side in (high, ~high))
        if fewest < MANY_ON_EACH_SIDE:
            message = (
                f"One of the two values of {quote(term)} occurs in only {fewest} of the "
                "clusters, so tests of it can reject far too often however many clusters there "
                "are in all. crk and placebo are made for few treated clusters."
            )
            return [Notice(code="few_treated_clusters", message=message)]
    return []


def _nested(groups: np.ndarray, codes: np.ndarray) -> bool:
    cluster_of = np.empty(groups.max() + 1, dtype=codes.dtype)
    cluster_of[groups] = codes
    return bool(np.all(cluster_of[groups] == codes))
