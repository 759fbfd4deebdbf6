"""What is to be estimated from which clusters, and the checks that `crk` and `placebo` share."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.few_clusters import FewClustersSpec
from quantinfer.engine.data import Table
from quantinfer.engine.data.messages import listing, quote
from quantinfer.engine.diagnostics.arms import tail_share
from quantinfer.engine.diagnostics.clusters import cluster_labels, cluster_values
from quantinfer.engine.estimators.by_cluster.joined import Joined
from quantinfer.engine.estimators.by_cluster.regressions import Regressions
from quantinfer.engine.estimators.inputs import with_setting
from quantinfer.engine.formula import Design, Sample, build_design
from quantinfer.engine.formula.arms import Coding
from quantinfer.engine.formula.jitter import jittered
from quantinfer.engine.inference.randomness import uniforms

NAMES_SHOWN = 8
# Each estimate of a cluster or a pair is a row of the result.
MAX_ESTIMATES = 2**19
# A number's own rounding, 1e-14 of it, passes for a tie at the tolerance of 1e-9 times this.
ORIGIN_SHARE = 1e-5


class Estimation(NamedTuple):
    """One curve of estimates is wanted for each of the `subsets`: a cluster, or a pair of them."""

    estimator: str  # its name in the registry
    model: object  # of the type that the estimator takes
    subsets: np.ndarray  # (P, 1), or (P, 2) with the treated cluster first; positions in `names`
    names: list[str]
    term: str
    quantiles: list[float]  # empty if the estimator has none; T is then 1
    n_obs: int | None
    scale: float  # of an estimate, judged from the data: ties are relative to it
    warnings: list[Notice]
    coding: Coding = Coding({})

    @property
    def n_quantiles(self) -> int:
        """The length of a curve: the number of quantiles, or 1 if the estimator has none."""
        return max(1, len(self.quantiles))


def listed(names: Iterable[object]) -> str:
    """Join numbers or phrases with commas for a message, cutting a long list short."""
    texts = [str(name) for name in names]
    more = f" and {len(texts) - NAMES_SHOWN} more" if len(texts) > NAMES_SHOWN else ""
    return ", ".join(texts[:NAMES_SHOWN]) + more


def describe(names: Sequence[str], subsets: np.ndarray) -> str:
    """Name some subsets, as in: clusters '3', '7'; or: the pair '1' with '5'."""
    plural = "s" if len(subsets) > 1 else ""
    if subsets.ndim == 1 or subsets.shape[1] == 1:
        return f"cluster{plural} {listing(list(dict.fromkeys(names[k] for k in subsets.ravel())))}"
    pairs = (f"{quote(names[j])} with {quote(names[k])}" for j, k in subsets)
    return f"the pair{plural} {listed(pairs)}"


def design_of(
    spec: FewClustersSpec, table: Table | None, limits: Limits, absorb: bool = True
) -> Design:
    """Build and check the design for `crk` or `placebo`.

    Its jitter is independent from row to row. An even one would make a small arm's quantiles less
    biased than those of a subsample.
    """
    plain = spec.model_copy(update={"jitter": False}) if spec.jitter else spec
    absorbs = absorb and not spec.traits.reweights_arms
    design = build_design(plain, table, limits, absorb="largest" if absorbs else "none")
    if spec.jitter:
        noise = uniforms(0, "jitter", 0, 1, design.y.size)[0]
        design = replace(design, y=jittered(design.y, noise))
    return with_setting(spec, design)


def treated_clusters(sample: Sample, column: str) -> np.ndarray:
    """Mark the treated clusters. Refuse a treatment that varies within one, or leaves a
    side empty.
    """
    assert sample.treated is not None
    treated, mixed = cluster_values(sample, sample.treated)
    if mixed.size:
        place = describe(cluster_labels(sample)[1], mixed)
        message = (
            f"The treatment {quote(column)} varies within {place}. `treatment` marks whole "
            "clusters, in every row, including the rows before an intervention. If rows are "
            "treated one by one, use crk with no `treatment`. For a policy that begins in some "
            "period, use placebo with the policy as the formula's first term and no `treatment`."
        )
        raise InputError("treatment_varies_within_cluster", message, "treatment")
    require_both_sides(treated)
    return treated


def require_both_sides(treated: np.ndarray) -> None:
    """Refuse clusters that are all treated, or all controls."""
    if treated.all() or not treated.any():
        side = "control" if treated.any() else "treated"
        message = f"No {side} cluster is left to compare. The test needs clusters of both kinds."
        raise InputError("too_few_clusters", message, "treatment")


def fixed_pairs(sample: Sample, treated: np.ndarray) -> np.ndarray:
    """Return the treated and the control cluster of each pair that the data name."""
    labels = sample.labels["pair"]
    pair, mixed = cluster_values(sample, labels.codes)
    if mixed.size:
        message = (
            f"The pair varies within {describe(cluster_labels(sample)[1], mixed)}. "
            "Give all the rows of a cluster the same pair id."
        )
        raise InputError("invalid_pairs", message, "pair")
    counts = np.bincount(2 * pair + treated, minlength=2 * len(labels.names)).reshape(-1, 2)
    if (wrong := np.flatnonzero((counts != 1).any(axis=1))).size:
        message = (
            f"Each pair needs one treated and one control cluster, which is not so for pair "
            f"{listing([labels.names[k] for k in wrong])}. Give clusters that were merged in "
            "advance one cluster id, or leave `pair` out."
        )
        raise InputError("invalid_pairs", message, "pair")
    return np.lexsort((~treated, pair)).reshape(-1, 2)


def determined_by(design: Design, cells: np.ndarray) -> np.ndarray:
    """Mark the design's columns that are constant within each of the `cells`, which
    code the rows.
    """
    example = np.zeros(cells.max() + 1, np.intp)
    example[cells] = np.arange(cells.size)
    return (design.x == design.x[example[cells]]).all(axis=0)


def leave_out(
    spec: FewClustersSpec, code: str, cause: str, remedy: str, field: str = "cluster"
) -> Notice:
    """Return the warning that clusters with no estimate are dropped, or refuse unless the spec
    allows that.
    """
    if not spec.drop_unidentified:
        message = f"{cause}. {remedy}, or set `drop_unidentified` to leave such clusters out."
        raise InputError(code, message, field)
    return Notice(code="clusters_dropped", message=f"{cause}. These data were left out.")


def regression_notices(
    joined: Joined,
    kept: np.ndarray,
    terms: Sequence[Sequence[str]],
    names: Sequence[Sequence[str]],
    quantiles: Sequence[float],
    unbiased: Sequence[bool],
) -> list[list[Notice]]:
    """Warn each sample of weights that change nothing, of dropped controls, and of clusters with
    very few rows.

    `kept` marks each subset's columns. `terms`, `names` and `unbiased` have an entry for each
    sample. With estimates that are `unbiased` at any size, few rows do not put the level in doubt.
    """
    per_term = _rows_per_term(joined, kept)
    dropped = joined.in_any_subset(kept.sum(axis=1) < kept.shape[1])
    small = joined.in_any_subset(_are_small(per_term, quantiles))
    found = []
    for k, (model, own) in enumerate(zip(joined.models, joined.own_subsets, strict=True)):
        notices = _weights_ignored(model)
        if dropped[k]:
            notices.append(_controls_dropped(model.subsets, kept[own], terms[k], names[k]))
        if small[k]:
            notices += small_clusters(
                names[k], model.subsets, per_term[own], quantiles, unbiased[k]
            )
        found.append(notices)
    return found


def _rows_per_term(joined: Joined, kept: np.ndarray) -> np.ndarray:
    """Return each subset's rows for each of its `kept` columns, or those of its smaller arm."""
    model, (lowest, highest) = joined.model, joined.extremes
    per_term = model.lengths / kept.sum(axis=1)
    dummy = joined.two_valued & (lowest == 0) & (highest == 1)
    if not dummy.any():
        return np.asarray(per_term)
    # A dummy's coefficient is no better than the quantile of the smaller of its two groups.
    ones = np.add.reduceat(joined.target, model.starts[:-1])[model.subsets].sum(axis=1)
    fewest = np.min([per_term, ones, model.lengths - ones], axis=0)
    return np.where(dummy.repeat(joined.n_subsets), fewest, per_term)


def _controls_dropped(
    subsets: np.ndarray, kept: np.ndarray, terms: Sequence[str], names: Sequence[str]
) -> Notice:
    """Return the warning that names the columns that are not `kept`, and their subsets."""
    places = listed(
        f"{terms[column]} ({describe(names, subsets[~kept[:, column]])})"
        for column in np.flatnonzero(~kept.all(axis=0)).tolist()
    )
    message = f"Controls were dropped where they are constant or collinear: {places}."
    return Notice(code="controls_dropped", message=message)


def _weights_ignored(model: Regressions) -> list[Notice]:
    """Warn if the weights differ only between clusters, where the test takes no notice of them."""
    if model.weights is None:
        return []
    highest, lowest = (
        each.reduceat(model.weights, model.starts[:-1]) for each in (np.maximum, np.minimum)
    )
    shares_slopes = model.subsets.shape[1] > 1 and model.x.shape[1] > 2
    if shares_slopes or (highest > lowest).any() or highest.min() == highest.max():
        return []
    message = (
        "The weights are constant within clusters, and this test counts every cluster alike, so "
        "they change nothing: the estimate is the unweighted mean over clusters. For a weighted "
        "effect, use wild_bootstrap."
    )
    return [Notice(code="weights_ignored", message=message)]


def small_clusters(
    names: Sequence[str],
    subsets: np.ndarray,
    rows_per_term: np.ndarray,
    quantiles: Sequence[float],
    unbiased: bool = False,
) -> list[Notice]:
    """Warn of the subsets with fewer rows beyond the outermost quantile than the model
    has terms.
    """
    small = _are_small(rows_per_term, quantiles)
    if not np.count_nonzero(small):
        return []
    place = " at the outer quantiles" if tail_share(quantiles) < 0.5 else ""
    consequence = (
        "The test allows for that, but estimates from so few rows are imprecise and lean towards "
        "the middle of the distribution."
        if unbiased
        else "The test can then reject true hypotheses too often. Use a smaller model or quantiles "
        "nearer the median; with many small clusters, use wild_bootstrap."
    )
    message = (
        f"There are very few rows for the model{place} in "
        f"{describe(names, subsets[small])}. {consequence}"
    )
    return [Notice(code="small_clusters", message=message, level_holds=unbiased)]


def _are_small(rows_per_term: np.ndarray, quantiles: Sequence[float]) -> np.ndarray:
    """Mark the subsets with under one row a term beyond the outermost quantile."""
    return rows_per_term * tail_share(quantiles) < 1 - 1e-9


def effect_scale(y: np.ndarray, span: float = 1.0) -> float:
    """Return a typical size for a coefficient, against which ties between estimates are judged.

    It is the outcome's median nonzero distance from its median, over the regressor's range,
    `span`.
    """
    values = y.copy()
    values.partition(y.size // 2)
    middle = values[y.size // 2]
    gaps = np.abs(values - middle, out=values)
    # The median of the gaps that are not zero.
    rank = y.size - max(1, (int(np.count_nonzero(gaps != 0)) + 1) // 2)
    gaps.partition(rank)
    typical = gaps[rank]
    return float(max(typical, ORIGIN_SHARE * abs(middle)) / (span or 1.0))


def require_within(amount: float, limit: int, what: str, remedy: str, field: str) -> None:
    """Refuse a job in which `what` would hold more than `limit` numbers."""
    if amount > limit:
        message = (
            f"{what} would hold about {amount:,.0f} numbers; the limit is {limit:,}. {remedy}."
        )
        raise InputError("limit_exceeded", message, field)
