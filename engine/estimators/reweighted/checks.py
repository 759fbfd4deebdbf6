"""Whether a treatment has two arms that overlap."""

from dataclasses import replace

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.estimators import EstimatorSpec
from quantinfer.api_schemas.specs.restrictions import ALL_SLOPES
from quantinfer.engine.data.messages import count, quote
from quantinfer.engine.diagnostics import policies, rules
from quantinfer.engine.estimators.by_cluster.regressions import Regressions
from quantinfer.engine.estimators.protocol import Checks, Overhead, SubsetCheck, plain_setting
from quantinfer.engine.estimators.reweighted.propensity import Propensity, propensity
from quantinfer.engine.estimators.samples import Samples, resamples
from quantinfer.engine.formula import Design
from quantinfer.engine.formula.design import Setting
from quantinfer.engine.formula.expression import Call
from quantinfer.engine.formula.roles import treated_position
from quantinfer.engine.stats.quantiles import effective_rows

_REMEDY = 'Set `trim` (0.05 is usual), set effect_on to "treated", or remove controls'
NO_ESTIMATE = (
    "no_overlap",
    "The controls tell the arms apart perfectly, on some rows or all, in",
    _REMEDY,
)


def two_arms(spec: EstimatorSpec, design: Design) -> tuple[Design, Design]:
    """Reduce a design to an intercept and a 0/1 treatment, with the other columns for the logit.

    Refuse arms that do not overlap. Return too the design under the weights that make them alike.
    """
    column = design.target_index(None if spec.target in (ALL_SLOPES, "Intercept") else spec.target)
    term, values = design.terms[column], design.x[:, column]
    _require_two_values(values, term)
    _require_plain_controls(design, design.terms, term)
    design.warnings.extend(_assumed_arm(spec, design, column))
    products = _products(design, column)
    others = [j for j, name in enumerate(design.terms) if name not in ("Intercept", term)]
    terms = ["Intercept", term]
    design = replace(
        design,
        x=np.column_stack([np.ones(values.size), values > values.min()]),
        treated_arm=design.arm_name(column),
        terms=terms,
        n_reported=2,
        written_terms=terms,
        effects=[],
        factors=[],
        setting=Setting(spec, term, design.x[:, others], [design.terms[j] for j in others]),
    )
    samples = resamples(design)
    found = propensity(samples)
    weights = found.weights[0].sum(axis=0)
    if unmatched := int(found.unmatched.sum()):
        message = (
            f"The arms of {quote(term)} do not overlap: for {count(unmatched, 'row')} the controls "
            f"say for certain which arm it is, so no row of the other is like it. "
            f"{products or _REMEDY}."
        )
        raise InputError("no_overlap", message, "formula")
    if not found.weights[0].any(axis=1).all():
        message = (
            f"Trimming leaves one arm of {quote(term)} no rows. Lower `trim`, or remove controls."
        )
        raise InputError("no_overlap", message, "trim")
    if trimmed := int(np.count_nonzero(~found.kept)):
        message = (
            f"Left out {count(trimmed, 'row')} with a propensity score within {spec.trim:g} of "
            f"{'0 or 1' if spec.effect_on == 'all' else '1'}. The effect is that on the others."
        )
        design.warnings.append(Notice(code="rows_trimmed", message=message))
    if products:
        design.warnings.append(Notice(code="poor_overlap", message=f"{products}."))
    design.warnings.extend(subset_notices(_overlap(samples, found)))
    return design, replace(design, weights=np.maximum(weights, 1e-12 * weights.mean()))


def for_subsets(design: Design, model: Regressions, terms: list[str]) -> Regressions:
    """Require a target with two values in the clusters' regressions, and code it as 0 and 1."""
    if model.intercept and model.target == 0:
        message = (
            "The estimator reweighted compares two arms within each cluster, or pair of clusters. "
            "Name such a treatment as `target`. If whole clusters are treated, use crk."
        )
        raise InputError("treatment_not_binary", message, "target")
    column, x = model.target, model.x.copy()
    _require_two_values(x[:, column], terms[column])
    _require_plain_controls(design, terms, terms[column])
    x[:, column] = x[:, column] > x[:, column].min()
    return model._replace(x=x)


def _require_plain_controls(design: Design, terms: list[str], treatment: str) -> None:
    """Refuse a control that is made from the treatment, which the logit would then explain by
    itself. Other levels of the same factor are other arms, and may stay.
    """
    if len(terms) < 3:
        return
    columns, factors = design.recipe.term_columns(), design.recipe.term_factors()
    if treatment not in columns:
        return
    for term in terms:
        if columns[treatment] <= columns.get(term, set()) and factors[term] != factors[treatment]:
            message = (
                f"{quote(term)} is made from the treatment, and the estimator reweighted would put "
                "it in the logit that predicts the treatment. Remove it, since the effect may vary "
                "with the controls anyway, or fit subgroups apart with `where`."
            )
            raise InputError("treatment_in_other_terms", message, "formula")


def _products(design: Design, column: int) -> str:
    """Point out a column of the data that is the treatment times another control, if one is."""
    treated = design.x[:, column] > design.x[:, column].min()
    varying = [j for j in range(design.n_reported) if j != column and np.ptp(design.x[:, j]) > 0]
    for product, other in policies.interactions(design, treated, varying).items():
        return (
            f"{quote(design.terms[product])} is {quote(design.terms[other])} in one arm and zero "
            "in the other, so it tells the logit which arm a row is in. If it is an interaction "
            "with the treatment, remove it"
        )
    return ""


def _assumed_arm(spec: EstimatorSpec, design: Design, column: int) -> list[Notice]:
    """Warn if the effect is on the treated, and only the order of two labels says who they are."""
    if spec.effect_on != "treated" or "[" in (spec.target or ""):
        return []
    term, values = design.terms[column], design.x[:, column]
    (factor, *_) = design.recipe.term_factors()[term]
    if factor.name in design.recipe.levels:
        labels = design.recipe.levels[factor.name][0]
        chosen = isinstance(factor.node, Call) and len(factor.node.arguments) > 1
        settled = chosen or len(labels) != 2 or treated_position(labels) is not None
    else:
        labels = [design.value_labels.get(term, {}).get(v, "") for v in np.unique(values).tolist()]
        settled = values.min() <= 0 or treated_position(labels) is not None
    if settled:
        return []
    message = (
        f"The effect is among the rows with {design.arm_name(column)}, which were taken as "
        "treated. To choose, write the treatment as a condition, such as I(arm == 'a')."
    )
    return [Notice(code="treated_label_assumed", message=message)]


def overlaps_of(samples: Samples) -> np.ndarray:
    """Fit each sample's propensity scores, and return its `_overlap`."""
    return _overlap(samples, propensity(samples))


def subset_notices(overlaps: np.ndarray) -> list[Notice]:
    """Warn if the arms overlap poorly, in the sample or in its typical cluster."""
    if not overlaps.size or (typical := np.median(overlaps)) >= rules.OVERLAP:
        return []
    message = (
        "The arms overlap poorly: a few rows get such weights that one arm has an effective size "
        f"of only {typical:.1%} of its rows{' in a typical cluster' if overlaps.size > 1 else ''}. "
        f"The estimates are then biased and erratic, and their intervals too narrow. {_REMEDY}."
    )
    return [Notice(code="poor_overlap", message=message)]


def _overlap(samples: Samples, found: Propensity) -> np.ndarray:
    """Return the share of its effective rows that each sample's worse arm keeps under reweighting.

    It is zero if some row has no like in the other arm.
    """
    before = effective_rows(samples.weights[:, None] * (found.weights > 0))
    shares = effective_rows(found.weights) / np.maximum(before, 1)
    return shares.min(axis=1) * ~found.unmatched.any(axis=1)


def _require_two_values(values: np.ndarray, term: str) -> None:
    """Refuse a treatment that does not take exactly two values."""
    if not ((values == values.min()) ^ (values == values.max())).all():
        message = (
            f"The estimator reweighted compares two arms, but {quote(term)} does not have two "
            "values. Name the treatment as `target`, or choose the estimator rif."
        )
        raise InputError("treatment_not_binary", message, "target")


CHECKS = Checks(
    plain_setting,
    Overhead(job=4e-3),
    two_arms,
    for_subsets,
    SubsetCheck(overlaps_of, NO_ESTIMATE, subset_notices),
)
