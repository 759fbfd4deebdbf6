"""Puts a proposed spec through its method's own checks."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from quantinfer.api_schemas.advice import AdviceRequest, EstimatorAdvice, MethodAdvice
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.estimator_traits import ORDINARY
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.api_schemas.specs.base import DECILES, ModelSpec
from quantinfer.api_schemas.specs.few_clusters import FewClustersSpec
from quantinfer.api_schemas.warnings import doubts
from quantinfer.engine.advice.estimators import Offer
from quantinfer.engine.advice.proposals import Proposal
from quantinfer.engine.data import Table
from quantinfer.engine.diagnostics.arms import tail_share
from quantinfer.engine.jobs import job

# Doubts that no choice of quantiles removes.
_OF_DESIGN = {
    "few_clusters",
    "few_treated_clusters",
    "unequal_clusters",
    "adjustment_unavailable",
    "weak_instruments",
    "unequal_halves",
    "influential_data",
    "coarse_outcome",
    "staggered_adoption",
    "linear_shares_assumed",
    "empty_cells",
}
# Warnings that the method answers a somewhat different question from the one asked.
_DEPARTURES = {"weights_ignored"}
# The shares beyond the outermost quantiles to retreat to, in turn.
_TAILS = (0.025, 0.05, 0.1, 0.2, 0.3, 0.5)


class Answer(NamedTuple):
    """The advice on one method."""

    advice: MethodAdvice
    departs: bool = False  # from the quantiles or the weights that were asked for


def vetted(proposal: Proposal, asked: dict[str, Any], table: Table, limits: Limits) -> Answer:
    """Run a proposed spec through its method's checks, and say whether it suits.

    It retreats to quantiles nearer the median for as long as the method doubts the outer ones.
    """
    method = proposal.method
    if proposal.fields is None:
        return Answer(MethodAdvice(method=method, suits=False, reason=proposal.reason))
    options = {name: asked[name] for name in asked if name not in AdviceRequest.model_fields}
    merged = {"method": method} | asked | proposal.fields | options
    fields: dict[str, Any] = {name: value for name, value in merged.items() if value is not None}
    objection = smallest = None
    for inner in (None, *_narrower(fields.get("quantiles", DECILES))):
        spec = fields if inner is None else fields | {"quantiles": inner}
        try:
            inputs = job.validate(parse_spec(spec), table, limits)
        except InputError as error:
            objection = objection or error.message
            break
        if isinstance(inputs.spec, FewClustersSpec):
            smallest = inputs.smallest_p_value
        elif inputs.spec.n_draws is not None:
            smallest = 1 / (inputs.spec.n_draws + 1)
        if smallest is not None and smallest > inputs.spec.alpha:
            objection = _unreachable(inputs.spec, smallest)
            break
        unanswered = (notice for notice in inputs.warnings if notice.code not in proposal.despite)
        if doubted := [notice for notice in unanswered if doubts([notice])]:
            objection = objection or doubted[0].message
            if _OF_DESIGN & {notice.code for notice in doubted}:
                break
            continue
        caveats = [notice.message for notice in inputs.warnings if notice.code in _DEPARTURES]
        departs = bool(caveats) or (inner is not None and "quantiles" in asked)
        if inner is not None:
            place = "the median" if inner == [0.5] else f"quantiles {inner[0]:g} to {inner[-1]:g}"
            caveats.append(f"It keeps to {place}: the data are too few for those further out.")
        reason = " ".join([proposal.reason, *caveats])
        advice = MethodAdvice(
            method=method, suits=True, reason=reason, smallest_p_value=smallest, spec=spec
        )
        return Answer(advice, departs)
    reason = str(objection)
    return Answer(
        MethodAdvice(method=method, suits=False, reason=reason, smallest_p_value=smallest)
    )


def keeping(answer: Answer, kept: Mapping[str, Any]) -> Answer:
    """Withdraw a method that suits only with other clusters or quantiles than those to be `kept`.

    Nothing else that a job gives is ever replaced: `where` is at most narrowed to two arms.
    """
    spec = answer.advice.spec
    for name in ("cluster", "quantiles"):
        if spec is not None and name in kept and spec[name] != kept[name]:
            reason = f"It suits only with `{name}` changed to {spec[name]}."
            changes = {"suits": False, "reason": reason, "spec": None}
            return Answer(answer.advice.model_copy(update=changes))
    return answer


def vetted_offer(
    offer: Offer, asked: dict[str, Any], table: Table, limits: Limits
) -> EstimatorAdvice:
    """Return the advice on another estimator, from the first of its proposals that suits, or the
    last.
    """
    for proposal in offer.proposals:
        if (advice := vetted(proposal, asked, table, limits).advice).suits:
            break
    fields = dict(advice) | {"reason": f"{offer.finding} {advice.reason}".lstrip()}
    jackknife = offer.estimator == ORDINARY or "time" in (proposal.fields or {})
    return EstimatorAdvice(**fields, estimator=offer.estimator, jackknife=jackknife)


def _narrower(quantiles: Sequence[float]) -> Iterator[list[float]]:
    """Yield the quantiles, pulled ever nearer to the median."""
    outermost = tail_share(quantiles)
    for tail in (tail for tail in _TAILS if tail > outermost + 1e-9):
        yield sorted({min(max(quantile, tail), round(1 - tail, 6)) for quantile in quantiles})


def _unreachable(spec: ModelSpec, smallest: float) -> str:
    """Word why a method whose least p-value is `smallest` cannot reject."""
    if not isinstance(spec, FewClustersSpec):
        return f"With the default draws it cannot reject at the level {spec.alpha:g}."
    reason = f"With so few clusters it cannot reject at the level {spec.alpha:g}."
    if spec.alternative == "two_sided" and smallest / 2 <= spec.alpha:
        reason += " A one-sided test could, if the direction was fixed in advance."
    return reason
