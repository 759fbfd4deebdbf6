"""Whether one outcome's subgroups differ, from the records of its members."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from quantinfer.api_schemas.results import EQUAL_SUBGROUPS, HypothesisTest
from quantinfer.engine.family.inputs import Inputs
from quantinfer.engine.family.records import Document, Record
from quantinfer.engine.formula.expression import BASES
from quantinfer.engine.formula.spellings import factors_of
from quantinfer.engine.inference.pvalues import decide_with_draws
from quantinfer.engine.inference.subgroup_differences import (
    SubgroupCurve,
    by_draws,
    by_standard_errors,
)

_BASIS = re.compile(rf"\b(?:{'|'.join(BASES)})\(")
# The details that say which groups a decomposition compares.
_GROUPS = ("lower", "higher", "reference")
_NO_ERRORS = "there are no standard errors to compare by, such as wild_bootstrap gives"
_OTHER_TERMS = "what is tested is another term, or compares other levels"
_OWN_BASIS = "each subgroup has a spline or polynomial basis of its own"
_TIED = "the outcome is too tied for a t test. Set `jitter`, or use wild_bootstrap"
_ALONE = "no other subgroup can be compared with it"


class Comparison(NamedTuple):
    """One outcome's test, before any adjustment, with its statistic in shared draws if it has any.

    `left_out` gives the names of members that it does not cover, each with the reason.
    """

    test: HypothesisTest | None
    draws: np.ndarray | None
    left_out: dict[str, str]


def compare(family: Inputs, records: Sequence[Record]) -> Comparison:
    """Test that the tested estimates are the same in all of one outcome's subgroups."""
    estimated = [each for each in records if each.error is None and each.document.tests]
    if not estimated:
        return Comparison(None, None, {})
    rows = Counter[Any]()
    for each in estimated:
        rows[_meaning(each.document)] += each.document.member.n_obs or 1
    usual = rows.most_common(1)[0][0]
    terms, curves, left_out = usual[0], {}, {}
    for each in estimated:
        name = each.document.member.name
        if _meaning(each.document) != usual:
            left_out[name] = _OTHER_TERMS
        elif any(map(_BASIS.search, terms)):
            left_out[name] = _OWN_BASIS
        elif np.isnan((curve := _curve(each, terms)).std_errors).all():
            left_out[name] = _NO_ERRORS
        elif _rests_on_tied_errors(each, curve):
            left_out[name] = _TIED
        else:
            curves[name] = curve
    found = _tested(family, list(curves.values())) if len(curves) > 1 else None
    if found is None:
        return Comparison(None, None, left_out | dict.fromkeys(curves, _ALONE))
    fields, draws = found
    outcome = estimated[0].document.member.outcome
    test = HypothesisTest(
        hypothesis=f"{' and '.join(terms)} is the same in every subgroup, for {outcome}",
        **fields,
        reject=fields["p_value"] <= family.spec.alpha,
        name=EQUAL_SUBGROUPS,
        term=terms[0] if len(terms) == 1 else None,
        outcome=outcome,
    )
    return Comparison(test, draws, left_out)


def _rests_on_tied_errors(record: Record, curve: SubgroupCurve) -> bool:
    """Whether a pooled estimate of a tied outcome would be compared by its standard error.

    Such an estimate jumps between values, and is far from normal.
    """
    member = record.document.member
    tied = any(each.code == "tied_outcome" for each in member.warnings)
    return tied and curve.errors is None and not member.details.get("clusters")


def _tested(
    family: Inputs, curves: list[SubgroupCurve]
) -> tuple[dict[str, Any], np.ndarray | None] | None:
    """Return a test's numbers, by shared draws if all the curves have them, and those draws."""
    independent = not family.layout.overlap and not family.spec.rows_depend_over_time
    if any(each.errors is None for each in curves):
        p_value = by_standard_errors(curves, independent)
        numbers = {"statistic": None, "critical_value": None, "p_value": p_value}
        return None if p_value is None else (numbers, None)
    if (found := by_draws(curves, independent)) is None:
        return None
    statistic, draws = found
    decision = decide_with_draws(statistic, draws[~np.isnan(draws)], family.spec.alpha)
    numbers = {"statistic": statistic, "critical_value": decision.critical_value}
    return numbers | {"p_value": decision.p_value}, draws


def _tested_terms(document: Document) -> tuple[str, ...]:
    """Name the terms or restrictions of a member's first test."""
    details = document.member.details
    target = details.get("target") or document.tests[0].term
    return tuple(details.get("restrictions") or filter(None, [target]))


def _meaning(document: Document) -> tuple[Any, ...]:
    """Return what members must agree in for their tested estimates to be of the same thing."""
    terms, member = _tested_terms(document), document.member
    factors = {
        name for term in terms for word in (term, *term.split()) for name, _ in factors_of(word)
    }
    references = sorted(item for item in member.references.items() if item[0] in factors)
    groups = tuple(member.details.get(name) for name in _GROUPS)
    return terms, member.treated_arm, tuple(references), groups


def _curve(record: Record, terms: Sequence[str]) -> SubgroupCurve:
    """Collect a member's tested estimates, by quantile and then by term, with their errors."""
    document, arrays, member = record.document, record.arrays, record.document.member
    overall = (row for row in document.estimates if row.event_time is None)
    rows = {(row.term, row.quantile): row for row in overall if not row.measure}
    quantiles: Sequence[float | None] = document.quantiles or [None]
    if terms and (terms[0], None) in rows:
        quantiles = [None]  # a contrast across quantiles
    cells = [rows.get((term, quantile)) for quantile in quantiles for term in terms]
    values = [(row.estimate, row.std_error) if row else (None, None) for row in cells]
    estimates, std_errors = np.array(values, dtype=float).reshape(-1, 2).T
    df = document.df or member.details.get("degrees_of_freedom")
    df = df or (member.n_clusters or np.inf) - 1
    curve = SubgroupCurve(estimates, std_errors, member.n_obs or 1, df)
    if member.details.get("clusters") and not member.details.get("cohorts"):
        return _from_clusters(curve, member.details["clusters"])
    errors, scores = (arrays.get(name) for name in ("errors", "scores"))
    return curve._replace(
        errors=None if errors is None else errors.reshape(len(errors), -1),
        sampled_share=document.sampled_share,
        scores=None if scores is None else scores.reshape(len(scores), -1),
        clusters=arrays.get("clusters"),
    )


def _from_clusters(curve: SubgroupCurve, rows: list[dict[str, Any]]) -> SubgroupCurve:
    """Give a mean of clusters' estimates, or a difference of two sides' means, its errors.

    A cluster's score is its distance from its side's mean over √(q (q - 1)), for q on that side.
    Where each treated cluster is paired with each control, its estimate is its pairs' mean.
    """
    n_cells = curve.estimates.size
    values = np.array([row["estimate"] for row in rows], dtype=float).reshape(-1, n_cells)
    keys = rows[::n_cells]
    names = np.array([key["cluster"] for key in keys])
    sides = [(names, values)]
    if "treated" in keys[0]:
        treated = np.array([key["treated"] for key in keys])
        sides = [(names[treated], values[treated]), (names[~treated], -values[~treated])]
    elif "control" in keys[0]:
        controls = np.array([key["control"] for key in keys])
        if np.unique(names).size < names.size or np.unique(controls).size < names.size:
            sides = [_means_by(names, values), _means_by(controls, values)]
    df = min(len(own) for _, own in sides) - 1
    if df < 1:
        return curve
    scores = np.vstack(
        [(own - own.mean(axis=0)) / np.sqrt(len(own) * (len(own) - 1)) for _, own in sides]
    )
    clusters = np.concatenate([own for own, _ in sides])
    std_errors = np.linalg.norm(scores, axis=0)
    return curve._replace(std_errors=std_errors, df=df, scores=scores, clusters=clusters)


def _means_by(names: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct names, and the mean of the rows of `values` that have each."""
    distinct, codes = np.unique(names, return_inverse=True)
    sums = np.zeros((distinct.size, values.shape[1]))
    np.add.at(sums, codes, values)
    return distinct, sums / np.bincount(codes)[:, None]
