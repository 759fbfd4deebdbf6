"""Estimators that the data call for beside ordinary quantile regression."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from quantinfer.api_schemas.advice import AdviceRequest
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.specs.base import DECILES
from quantinfer.engine.advice.layout import Layout
from quantinfer.engine.advice.outcome import Shape
from quantinfer.engine.advice.proposals import EARLY_ADOPTERS, Proposal
from quantinfer.engine.data import Table
from quantinfer.engine.data.messages import quote
from quantinfer.engine.diagnostics.clusters import check_effects
from quantinfer.engine.diagnostics.diagnosis import Diagnosis
from quantinfer.engine.diagnostics.periods import panel_periods
from quantinfer.engine.formula import Design

# The quantiles that are offered keep this far from the share of rows that is censored.
_CLEAR = 0.1
# `fit` leaves out a quantile that proves hidden, where a test of the curve would fail. Refits serve
# where its estimate of the density is poor.
_CENSORED = ("fit", "subsampling")


class Offer(NamedTuple):
    """Another estimator, the `finding` that calls for it, and specs to try in order."""

    estimator: str
    finding: str
    proposals: list[Proposal]


def offers(
    design: Design,
    table: Table,
    layout: Layout,
    shape: Shape,
    request: AdviceRequest,
    diagnosis: Diagnosis,
) -> Iterator[Offer]:
    """Yield the estimators that the data call for: `censored` for a heap, and those for a short
    panel.
    """
    if layout.instrumented:
        if request.time is not None:
            message = "The split-panel jackknife takes no instruments. Leave `time` out."
            raise InputError("invalid_spec", message, "time")
        return
    if shape.heaps:
        yield _censored(shape, request)
    short = design.effects and check_effects(diagnosis, level_holds=False)
    if shape.kind != "discrete" and (short or request.time):
        yield from _panel(layout, shape, request.time or panel_periods(design, table))


def _panel(layout: Layout, shape: Shape, time: str | None) -> Iterator[Offer]:
    """Yield the offers for a short panel: the split-panel jackknife, and `moments`."""
    # Subsamples of single rows would leave each half of a unit next to none.
    method = "fit" if layout.sizes is None else "subsampling"
    fields: dict[str, Any] = {"sampling": "exponential"} if layout.two_way else {}
    fields |= {} if shape.kind == "continuous" else {"jitter": True}
    caveat = EARLY_ADOPTERS if layout.kind == "staggered_adoption" else ""
    finding = "Fixed effects with few rows flatten the curve."
    model = "`estimator` moments takes them as shifts and stretches, and is less noisy if they are."
    reason = f"{model} With no jackknife it is flattened too.{caveat}"
    moments = [Proposal(method, reason, fields | {"estimator": "moments"})]
    if time is None:
        reason = "The split-panel jackknife corrects that, given the column of periods as `time`."
        jackknife = Proposal(method, reason)
    else:
        fields["time"] = time
        reason = f"With `time` {quote(time)}, the split-panel jackknife corrects that.{caveat}"
        jackknife = Proposal(method, reason, fields)
        reason = f"{model} It has the jackknife too.{caveat}"
        moments.insert(0, Proposal(method, reason, fields | {"estimator": "moments"}))
    # The caveat answers the doubt about early adopters.
    despite = frozenset({"staggered_adoption"} if caveat else ())
    yield Offer("quantile_regression", finding, [jackknife._replace(despite=despite)])
    yield Offer("moments", "", [each._replace(despite=despite) for each in moments])


def _censored(shape: Shape, request: AdviceRequest) -> Offer:
    """Offer `censored` at the heaped ends of the outcome, for the quantiles that lie
    clear of them.
    """
    ends = " and ".join(f"{heap.share:.1%} at {heap.value:.10g}" for heap in shape.heaps.values())
    fields: dict[str, Any] = {field: heap.value for field, heap in shape.heaps.items()}
    below, above = (
        shape.heaps[field].share + _CLEAR if field in shape.heaps else 0.0
        for field in ("censored_below", "censored_above")
    )
    clear = [each for each in request.quantiles or DECILES if below <= each <= 1 - above]
    finding = f"Rows are heaped where the outcome's range ends: {ends}."
    if not clear:
        reason = "If it is censored there, that hides these quantiles. Choose others."
        return Offer("censored", finding, [Proposal("fit", reason)])
    reason = "If it is censored there, `estimator` censored gives the effect on the true outcome."
    fields |= {"estimator": "censored", "quantiles": clear}
    return Offer("censored", finding, [Proposal(each, reason, fields) for each in _CENSORED])
