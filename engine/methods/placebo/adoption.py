"""Which clusters a `placebo` job takes as treated, and in which periods."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.placebo import PlaceboSpec
from quantinfer.engine.data import Table
from quantinfer.engine.data.messages import quote
from quantinfer.engine.diagnostics import policies, rules
from quantinfer.engine.diagnostics.clusters import cluster_labels, cluster_values
from quantinfer.engine.diagnostics.periods import OF_POLICY, can_be_periods
from quantinfer.engine.formula import Design
from quantinfer.engine.inference.few_clusters.cluster_subsets import treated_clusters
from quantinfer.engine.stats.groups import is_dummy


class Adoption(NamedTuple):
    """Which clusters are treated, and in which rows the policy is in force.

    With no `post`, clusters are compared in their levels, or in the slope on `spec.target`.
    """

    treated: np.ndarray  # by cluster
    treatment: str
    post: np.ndarray | None = None  # by row; with `timing`, only treated clusters have any
    post_name: str = ""
    term: str | None = None  # the policy's name, if the formula has it
    timing: policies.Timing | None = None
    warnings: tuple[Notice, ...] = ()


def read_adoption(spec: PlaceboSpec, design: Design, table: Table) -> Adoption:
    """Work out from the spec and the formula which clusters are treated, and when."""
    codes = cluster_labels(design)[0]
    if spec.treatment is None:
        index = design.target_index(spec.target)
        found = Adoption(_ever_treated(design, table, index), design.terms[index])
        if cluster_values(design, design.x[:, index])[1].size and spec.post is None:
            terms = policies.policy_terms(design, found.treated[codes])
            return _of_policy(spec, design, table, found, index, terms.get(index))
    else:
        found = Adoption(treated_clusters(design, spec.treatment), spec.treatment)
    if spec.post is not None:
        found = found._replace(post=_post(spec.post, design), post_name=spec.post)
    if not spec.corrections.find_policy and spec.treatment is not None and spec.time is None:
        return found

    terms = policies.policy_terms(design, found.treated[codes])
    if spec.post is not None:
        return _checked_post(spec, design, table, found, terms)
    chosen = None
    if spec.target is None:
        chosen = policies.default_policy(design, terms)
    elif spec.target != found.treatment and design.target_index(spec.target) in terms:
        chosen = design.target_index(spec.target)
    if chosen is not None:
        return _of_policy(spec, design, table, found, chosen, terms[chosen])
    if spec.time is not None:
        message = (
            "`time` is for a difference in differences. Put the policy's 0/1 column in the "
            "formula, as in y ~ policy, or remove `time`. For the split-panel jackknife, use fit "
            "or subsampling."
        )
        raise InputError("invalid_spec", message, "time")
    return found


def _ever_treated(design: Design, table: Table, index: int) -> np.ndarray:
    """Mark the clusters in which the 0/1 term `index` is ever 1. Refuse if that is all of them."""
    column, term = design.x[:, index], quote(design.terms[index])
    if not is_dummy(column):
        raise _not_a_dummy(term)
    treated = policies.clusters_with(design, column == 1)
    if not treated.all():
        return treated
    message = (
        f"Every cluster has rows in which {term} is 1, so none is a control. If rows are treated "
        "one by one, use crk. If whole clusters are, name them in `treatment`."
    )
    timing = policies.timing_in_formula(design, table, column == 1)
    if timing is not None and timing.staggered:
        last = timing.periods.names[timing.schedules.argmax(axis=1).max()]
        message = (
            f"Adoption is staggered and every cluster adopts {term} in the end, so none is a "
            f"control. Keep the periods before {timing.column} {last} with `where`, which makes "
            "the last adopters the controls."
        )
        raise InputError("staggered_adoption", message, "where")
    raise InputError("too_few_clusters", message, "treatment")


def _not_a_dummy(term: str) -> InputError:
    """Return the error for a policy that has values other than 0 and 1."""
    message = (
        f"placebo compares clusters with and without a policy, and {term} has values other than "
        "0 and 1. Write it as a dummy, such as I(dose > 0), or use wild_bootstrap for a dose."
    )
    return InputError("invalid_treatment", message, "formula")


def _post(name: str, design: Design) -> np.ndarray:
    """Mark the rows after the intervention, from the 0/1 column `post`."""
    post = design.numbers["post"]
    if not is_dummy(post):
        message = f"The column {name} must be 1 after the intervention and 0 before it."
        raise InputError("invalid_post", message, "post")
    if name in design.terms:
        # Raises if period effects took part of its place when collinear terms were removed.
        design.term_index(name, "formula")
    return post == 1


def _of_policy(
    spec: PlaceboSpec, design: Design, table: Table, found: Adoption, index: int, twin: int | None
) -> Adoption:
    """Return the adoption when the term `index` is the policy to test.

    `twin` is the dummy, such as `post`, whose product with the treatment it is, if there is one.
    """
    column, term = design.x[:, index], design.terms[index]
    if spec.target is None and index != int(design.terms[0] == "Intercept"):
        found = found._replace(warnings=(policies.chosen_notice(term, found.treatment),))
    if not is_dummy(column):
        raise _not_a_dummy(quote(term))
    treated = found.treated[cluster_labels(design)[0]]
    if twin is not None and spec.time is None:
        # A product with the controls' dummy has the opposite sign, so its name would mislead.
        name = None if column[~treated].any() else term
        post = design.x[:, twin] == 1
        return found._replace(post=post, post_name=design.terms[twin], term=name)
    on = design.x[:, index if twin is None else twin] == 1
    return _timed(spec, design, table, found._replace(term=term), on & treated, term)


def _timed(
    spec: PlaceboSpec, design: Design, table: Table, found: Adoption, on: np.ndarray, name: str
) -> Adoption:
    """Add to an adoption the schedule of periods in which the policy is `on`, from `time` or the
    formula.
    """
    if spec.time is None:
        timing = policies.timing_in_formula(design, table, on)
        if timing is None:
            message = (
                f"{quote(name)} is 0 in every control cluster and changes within treated ones, "
                "like a policy. Name the column of periods in `time`, so that control clusters "
                "are compared over the same periods. If rows are treated one by one, use crk."
            )
            raise InputError("periods_unknown", message, "time")
    else:
        timing = policies.timing(design, on, spec.time, design.labels["time"])
        if timing is None or not len(timing.schedules):
            message = (
                f"{quote(name)} must change over {quote(spec.time)} in treated clusters, for all "
                "of a cluster's rows at once. Check `time` and `cluster`."
            )
            raise InputError("invalid_periods", message, "time")
    return found._replace(post=on, post_name=name, timing=timing)


def _checked_post(
    spec: PlaceboSpec, design: Design, table: Table, found: Adoption, terms: dict[int, int | None]
) -> Adoption:
    """Refuse a `post` that begins at different dates, or a control that is itself a policy.

    With `time`, or a `post` that no control cluster has, the adoption gets its schedule.
    """
    assert found.post is not None
    treated = found.treated[cluster_labels(design)[0]]
    on = found.post & treated
    for index in (index for index, twin in terms.items() if twin is None):
        if not np.array_equal(design.x[:, index], on):
            term = design.terms[index]
            dummy = term if is_dummy(design.x[:, index]) else f"I({term} > 0)"
            message = (
                f"{quote(term)} is 0 in every control cluster, like a policy, but is not 1 in just "
                f"the treated clusters' {quote(found.post_name)} rows. As a control it would take "
                f"up the effect. Remove it; or test it, also under staggered adoption, with "
                f"{dummy} as the first term and `time` in place of `post`."
            )
            raise InputError("policy_as_control", message, "formula")
    if spec.time is not None or not found.post[~treated].any():
        return _timed(spec, design, table, found, on, found.post_name)
    if column := _staggering_column(design, table, found.post):
        message = (
            f"{quote(found.post_name)} begins at different values of {quote(column)} in different "
            f"clusters, which is staggered adoption. Set `time` to {quote(column)}, so that each "
            "treated cluster is compared with the controls over its own periods."
        )
        raise InputError("staggered_adoption", message, "post")
    return found._replace(
        warnings=(*found.warnings, *_uneven_post(design, found.post_name, found.post))
    )


def _uneven_post(design: Design, name: str, post: np.ndarray) -> list[Notice]:
    """Warn if `post` covers far more of some clusters than of others, as it would with dates of
    their own. Unless the panel is balanced, Pearson's test of equal shares keeps chance out.
    """
    codes = cluster_labels(design)[0]
    sizes, mean = np.bincount(codes), post.mean()
    shares = np.bincount(codes, post) / sizes
    if np.ptp(shares) <= rules.POST_SHARE_RANGE:
        return []
    pearson = sizes @ (shares - mean) ** 2 / (mean * (1 - mean))
    if np.ptp(sizes) and chdtrc(sizes.size - 1, pearson) > rules.POST_SHARE_LEVEL:
        return []
    message = (
        f"{quote(name)} marks from {shares.min():.0%} to {shares.max():.0%} of a cluster's rows. "
        "If it begins at different dates in different clusters, adoption is staggered: name the "
        "column of periods in `time`."
    )
    return [Notice(code="uneven_post", message=message)]


def _staggering_column(design: Design, table: Table, post: np.ndarray) -> str | None:
    """Return a column of the formula along which `post` begins at different dates, if one is."""
    codes, names = cluster_labels(design)
    firsts = codes.searchsorted(np.arange(len(names)))
    found = None
    for name in design.recipe.columns:
        column = table.data[name]
        if column.missing[design.source_rows].any():
            continue
        ranks = column.sort_key(design.source_rows).astype(float)
        before = np.maximum.reduceat(np.where(post, -np.inf, ranks), firsts)
        after = np.minimum.reduceat(np.where(post, ranks, np.inf), firsts)
        if (before < after).all():
            periods = column.labels(design.source_rows)
            if len(periods.names) > 2 and can_be_periods(periods.codes, codes, OF_POLICY):
                if before.max() < after.min():
                    return None
                found = found or name
    return found
