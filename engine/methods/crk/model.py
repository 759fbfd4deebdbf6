"""The regression that `crk` fits in each cluster, or pair of clusters."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.crk import CrkSpec
from quantinfer.engine.diagnostics import policies, rules
from quantinfer.engine.diagnostics.arms import tail_share
from quantinfer.engine.diagnostics.clusters import cluster_labels
from quantinfer.engine.estimators.by_cluster.joined import Joined
from quantinfer.engine.estimators.by_cluster.regressions import Regressions
from quantinfer.engine.estimators.by_cluster.size_balancing import ROWS_PER_TERM
from quantinfer.engine.formula import Design
from quantinfer.engine.formula.expression import column_names
from quantinfer.engine.inference.few_clusters import bias, cluster_subsets
from quantinfer.engine.stats.groups import demeaned


def model_of(spec: CrkSpec, design: Design) -> tuple[np.ndarray, list[str], int, list[Notice]]:
    """Return the regressors of each cluster's or pair's fit, their names, the target's column and
    warnings.

    Between clusters, the target is by default the policy if there is one, and else the treatment.
    """
    terms = list(design.terms)
    endogenous = spec.traits.instrumented and spec.target is None
    if spec.treatment is None or endogenous or spec.target not in (None, spec.treatment):
        return design.x, terms, design.target_index(spec.target), []
    assert design.treated is not None
    first = int(terms[:1] == ["Intercept"])
    if spec.target is None and spec.corrections.find_policy:
        chosen = policies.default_policy(design, policies.policy_terms(design, design.treated))
        if chosen is not None:
            notices = (
                [policies.chosen_notice(terms[chosen], spec.treatment)] if chosen != first else []
            )
            return design.x, terms, chosen, notices
    own = cluster_subsets.determined_by(design, design.treated.astype(np.intp))
    if terms[:1] == ["Intercept"]:
        own[0] = False
    interactions = _made_from(design, spec.treatment)
    if first < len(terms) and not design.x[~design.treated, first].any():
        # The usual target, if no control has it: "treated and after", under a name of its own.
        interactions.insert(0, first)
    if interactions and not own.any() and spec.target is None:
        return design.x, terms, interactions[0], []
    columns = [design.x[:, ~own], design.treated.astype(float)]
    terms = [term for term, replaced in zip(terms, own, strict=True) if not replaced]
    if design.groups is None and terms[:1] != ["Intercept"]:
        # With no constant, the coefficient would be the treated cluster's level, not a difference.
        columns, terms = [np.ones(design.y.size), *columns], ["Intercept", *terms]
    return np.column_stack(columns), [*terms, spec.treatment], len(terms), []


def _made_from(design: Design, treatment: str) -> list[int]:
    """List the columns with a factor that reads the treatment's column, or states its condition."""
    factors = design.recipe.term_factors()
    return [
        index
        for index, term in enumerate(design.terms)
        if any(
            treatment in column_names(factor.node) or f"({treatment})" in factor.name
            for factor in factors.get(term, ())
        )
    ]


def without_bias(
    spec: CrkSpec, designs: Sequence[Design], joined: Joined
) -> list[tuple[Regressions, bool, list[Notice]]]:
    """Balance the arms in size, in each sample in which their quantiles' bias matters.

    Return the model, whether the level survives small clusters, and warnings. It does if the arms
    are equal, which makes the estimates symmetric, or if few clusters are small.
    """
    models = joined.models
    if not spec.traits.balanceable:
        return [(model, False, []) for model in models]
    if spec.treatment is None and not joined.two_valued.any():
        found = bias.of_doses(joined, len(spec.quantiles))
    else:
        found = list(map(partial(_bias_of, spec), designs, models))
    sizes = bias.in_errors(found, np.ones(len(joined.model.subsets)), spec.quantiles)
    if spec.treatment is not None:
        # A matching holds fewer pairs than there are.
        n_signs = [min(np.unique(side).size for side in model.subsets.T) for model in models]
        sizes *= np.sqrt(n_signs / joined.n_subsets)
    return list(map(partial(_balanced, spec), designs, models, found, sizes.tolist()))


def _balanced(
    spec: CrkSpec, design: Design, model: Regressions, found: bias.Bias, size: float
) -> tuple[Regressions, bool, list[Notice]]:
    """Do as `without_bias` for one sample, whose bias is of `size` standard errors."""
    cells = found.balancing.cells
    if model.intercept and model.target == 0:
        return model, False, ([_OWN_QUANTILES] if size > rules.HARMFUL_BIAS else [])
    model, notices = bias.balance_if_biased(
        model, found.balancing, size, spec.corrections.balance_sizes
    )
    if cells is None:
        return model, False, notices
    if model.balancing is not None and size > rules.HARMFUL_BIAS:
        # A subsample has about twice the smaller arm's rows, and 1 / variance is fewer than those.
        cramped = 3 / found.variance < ROWS_PER_TERM * model.x.shape[1]
        if model.x.shape[1] > 2 and cramped.mean() > 0.25:
            notices += [_UNMATCHED]
    if model.balancing is not None and spec.alternative != "two_sided":
        # Two sides share out the skew that matching leaves. One side can get all of it.
        rows, smaller = float(np.median(model.lengths)), float(np.median(1 / found.variance))
        if (
            rows > 5 * smaller
            and smaller * tail_share(spec.quantiles) < rules.TAIL_ROWS_FOR_ONE_SIDED_CRK
        ):
            owners = cluster_labels(design)[0] * (cells.max() + 2) + cells + 1
            if is_skewed(model.y, owners):
                notices.append(_ONE_SIDED)
    # The smaller arm has between once and twice 1 / variance rows.
    few = 1.3 * tail_share(spec.quantiles) < found.variance
    holds = size < 1e-9 or (spec.corrections.balance_sizes and few.mean() < 1 / 3)
    return model, bool(holds), notices


def is_skewed(y: np.ndarray, cells: np.ndarray) -> bool:
    """Return whether the outcome, less each cell's mean, is skewed by Kelley's measure on its
    deciles.
    """
    low, middle, high = np.quantile(demeaned(y, cells, np.ones(y.size)), [0.1, 0.5, 0.9])
    return bool(abs(high + low - 2 * middle) > rules.KELLEY_SKEWNESS * (high - low))


def _bias_of(spec: CrkSpec, design: Design, model: Regressions) -> bias.Bias:
    """Estimate the subsets' bias. In a difference in differences, take its four cells
    as the arms.
    """
    on, treated = model.x[:, model.target] != 0, design.treated
    if treated is None or on[~treated].any() or on[treated].all():
        return bias.estimate_bias(model, spec.quantiles)
    alike = (model.x[treated] == on[treated, None]).all(axis=0)
    post = model.x[:, alike].sum(axis=1) > 0
    if post[~treated].any():
        return bias.estimate_bias(model, spec.quantiles, np.column_stack([treated, post]))
    return bias.estimate_bias(model._replace(x=treated[:, None] * 1.0, target=0), spec.quantiles)


_OWN_QUANTILES = Notice(
    code="small_clusters",
    message=(
        "A quantile of so few rows is biased, alike in every cluster, and with no second group to "
        "compare it with the test reads that as an effect. Use quantiles nearer the median; with "
        "many small clusters, use wild_bootstrap."
    ),
)
_UNMATCHED = Notice(
    code="unequal_arms",
    message=(
        "In many clusters the smaller arm has fewer rows than the model has terms, so the arms "
        "cannot be matched in size, and the test can read their quantiles' bias as an effect. "
        "Remove controls; with many clusters, use wild_bootstrap."
    ),
)
_ONE_SIDED = Notice(
    code="unequal_arms",
    message=(
        "The outcome is skewed, and the smaller arm has few rows beyond the outer quantiles, so a "
        "one-sided test can reject true hypotheses too often. Use quantiles nearer the median, or "
        "a two-sided test."
    ),
)
