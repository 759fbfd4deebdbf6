"""Runs the comparison tests that a `placebo` job asks for."""

from dataclasses import dataclass

import numpy as np

from quantinfer.api_schemas.results import HypothesisTest, Notice
from quantinfer.api_schemas.specs.placebo import (
    POOLED_COMPARISONS,
    PairedComparison,
    PooledEstimate,
)
from quantinfer.engine.estimators.by_cluster.regressions import Regressions
from quantinfer.engine.inference.few_clusters import bias, curves, reporting
from quantinfer.engine.methods.placebo import comparisons
from quantinfer.engine.methods.placebo.assignments import PlaceboTest, plan
from quantinfer.engine.methods.placebo.comparisons import Outcome
from quantinfer.engine.methods.placebo.inputs import Inputs


@dataclass
class Compared:
    """The comparison tests, their warnings and their details, filled in as they run."""

    tests: list[HypothesisTest]
    warnings: list[Notice]
    paired: PairedComparison | None = None
    pooled: PooledEstimate | None = None


def worded_test(inputs: Inputs, name: str, index: int | None, outcome: Outcome) -> HypothesisTest:
    """Return a test as results report it, at the quantile `index` or, if None, at all of them."""
    spec, estimation = inputs.spec, inputs.estimation
    chosen = slice(None) if index is None else slice(index, index + 1)
    quantiles, critical = estimation.quantiles[chosen], outcome.critical_value
    return HypothesisTest(
        name=name,
        hypothesis=reporting.hypothesis(
            estimation.term, spec.alternative, inputs.null[chosen], quantiles
        ),
        alternative=spec.alternative,
        term=estimation.term,
        quantile=quantiles[0] if len(quantiles) == 1 else None,
        statistic=outcome.statistic,
        critical_value=None if critical is None else reporting.finite(critical),
        p_value=outcome.p_value,
        reject=outcome.p_value <= spec.alpha,
    )


def compare(inputs: Inputs, values: np.ndarray, test: PlaceboTest) -> Compared:
    """Run the spec's `comparisons` on the clusters' estimates."""
    wanted = inputs.spec.comparisons
    compared = Compared([], [])
    if "ibragimov_muller" in wanted:
        # Its variances are each side's own, which the placebo test may have rescaled.
        plain = plan(test.sizes, values, test.null, test.ties, test.seed)
        _ibragimov_muller(inputs, plain, compared)
    if "canay_romano_shaikh" in wanted:
        _canay_romano_shaikh(inputs, values, test, compared)
    if any(name in wanted for name in POOLED_COMPARISONS):
        _pooled_tests(inputs, test, compared)
    return compared


def _unavailable(what: str) -> Notice:
    """Return the warning that a comparison has no standard error, and is left out."""
    message = f"{what} is left out, because its standard error is zero or undefined."
    return Notice(code="zero_variance", message=message)


def _ibragimov_muller(inputs: Inputs, test: PlaceboTest, compared: Compared) -> None:
    """Add Ibragimov and Müller's two-sample t test at each quantile to `compared`."""
    spec, treated = inputs.spec, inputs.sizes.treated
    df = int(min(treated.sum(), (~treated).sum())) - 1
    for index in np.flatnonzero(test.spread).tolist():
        statistic = (test.effect[index] - test.null[index]) / test.spread[index]
        outcome = comparisons.student(statistic, df, spec.alternative, spec.alpha)
        compared.tests.append(worded_test(inputs, "ibragimov_muller", index, outcome))
    if not test.spread.all():
        compared.warnings.append(
            _unavailable("Where estimates do not vary, Ibragimov-Müller's test")
        )


def _canay_romano_shaikh(
    inputs: Inputs, values: np.ndarray, test: PlaceboTest, compared: Compared
) -> None:
    """Add Canay, Romano and Shaikh's sign-change test on pairs of clusters to `compared`."""
    spec, estimation, pairs = inputs.spec, inputs.estimation, inputs.pairs
    assert pairs is not None
    effects = _pair_effects(inputs, values, pairs)
    level = comparisons.sign_level(len(pairs), spec.draws, spec.alternative, spec.alpha)
    seed = None if 2 ** len(pairs) <= spec.draws else test.seed
    chances = []
    for index, gaps in enumerate((effects - test.null).T):
        outcome, decision = comparisons.canay_romano_shaikh(
            gaps, level, spec.alpha, test.ties, seed
        )
        compared.tests.append(worded_test(inputs, "canay_romano_shaikh", index, outcome))
        chances.append(decision.randomised)
    compared.paired = PairedComparison(
        pairs=reporting.pair_rows(estimation, pairs, effects),
        smallest_p_value=level.p_value(1),
        randomized_rejection_probability=[*chances],
    )
    if level.allowed == 0:
        message = (
            f"The Canay-Romano-Shaikh test cannot reject at level {spec.alpha:g} here: "
            f"its smallest p-value is {level.p_value(1):.4g}."
        )
        compared.warnings.append(Notice(code="comparison_level_unreachable", message=message))


def _pair_effects(inputs: Inputs, values: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Return each pair's effect, from one regression whose controls' coefficients its two clusters
    share.
    """
    estimation, estimator = inputs.estimation, inputs.spec.estimator
    if inputs.regressions is None:
        treated, control = np.searchsorted(estimation.subsets[:, 0], pairs.T)
        return values[treated] - values[control]
    model = _with_treatment(inputs, pairs)
    # Two clusters that each have an estimate have one together: no new check is needed.
    if estimation.quantiles:
        found = bias.estimate_bias(model, estimation.quantiles)
        size = found.in_errors(np.ones(len(pairs)), estimation.quantiles)
        model = bias.balance_if_biased(
            model, found.balancing, size, inputs.spec.corrections.balance_sizes
        )[0]

    return curves.estimate(estimation._replace(estimator=estimator, model=model, subsets=pairs))


def _pooled_tests(inputs: Inputs, test: PlaceboTest, compared: Compared) -> None:
    """Add the wild cluster bootstrap and the cluster t test of the pooled regression to
    `compared`.
    """
    spec, null = inputs.spec, float(test.null[0])
    clusters = inputs.estimation.subsets.T
    pooled = comparisons.pool(_with_treatment(inputs, clusters), null)
    error, spread = (float(each[0]) for each in pooled.errors(np.ones(clusters.shape)))
    if spread <= test.ties:
        compared.warnings.append(_unavailable("The pooled regression's test"))
        return
    compared.pooled = PooledEstimate(estimate=null + error, std_error=spread)
    if "wild_cluster_bootstrap" in spec.comparisons:
        outcome = comparisons.wild_cluster_bootstrap(
            pooled, error / spread, spec.bootstrap_draws, spec.alternative, spec.alpha, test.seed
        )
        compared.tests.append(worded_test(inputs, "wild_cluster_bootstrap", 0, outcome))
    if "cluster_t" in spec.comparisons:
        df = clusters.size - 1
        outcome = comparisons.student(error / spread, df, spec.alternative, spec.alpha)
        compared.tests.append(worded_test(inputs, "cluster_t", 0, outcome))


def _with_treatment(inputs: Inputs, subsets: np.ndarray) -> Regressions:
    """Return the clusters' model with the treatment put back as the target, to be fitted on
    `subsets`.

    It is equations (2.1) and (2.2) of the paper.
    """
    model = inputs.regressions
    assert model is not None
    sizes = np.diff(model.starts)
    treated = np.zeros(sizes.size)
    treated[inputs.estimation.subsets[:, 0]] = inputs.sizes.treated
    dummy, clusters = treated.repeat(sizes), np.arange(sizes.size).repeat(sizes)
    x, groups = model.x, model.groups
    if not (model.intercept and model.target == 0):
        # A slope is compared, so each cluster keeps a level of its own.
        if subsets.shape[1] == 2:
            x = np.column_stack([x, dummy])
        elif groups is None:
            x, groups = x[:, 1:], clusters
        elif np.unique(groups * sizes.size + clusters).size > np.unique(groups).size:
            x = np.column_stack([x, np.eye(sizes.size)[clusters]])
    x = np.column_stack([x, dummy * model.x[:, model.target]])
    return model._replace(
        x=x,
        groups=groups,
        intercept=groups is None,
        target=x.shape[1] - 1,
        subsets=subsets,
        balancing=None,
    )
