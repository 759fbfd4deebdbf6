"""The spec that each method would need for a design, in order of preference."""

from typing import Any, NamedTuple

from quantinfer.api_schemas.advice import AdviceRequest
from quantinfer.engine.advice.event_studies import EventStudy
from quantinfer.engine.advice.layout import Layout
from quantinfer.engine.advice.outcome import Shape
from quantinfer.engine.data.messages import count
from quantinfer.engine.diagnostics import rules

EARLY_ADOPTERS = " It uses early adopters as controls, which misleads if the effect changes."


class Proposal(NamedTuple):
    """A method, why it would suit, and the `fields` to add to the request; None if it does not
    apply.
    """

    method: str
    reason: str
    fields: dict[str, Any] | None = None
    despite: frozenset[str] = frozenset()  # the doubts that the reason answers


def proposals(layout: Layout, shape: Shape, request: AdviceRequest, weak: bool) -> list[Proposal]:
    """List each method's spec for a design, in order of preference.

    `weak` says that the target is an endogenous term whose instruments are weak.
    """
    jitter = {} if shape.kind == "continuous" else {"jitter": True}
    if layout.instrumented:
        return _instrumental(layout, request, jitter, weak)
    wild, subsampling = _pooled(layout, jitter)
    if layout.two_way:
        reason = "It has no theory for clusters in two dimensions."
        pigeonhole = subsampling._replace(fields=jitter | {"sampling": "exponential"})
        return [wild, pigeonhole, Proposal("crk", reason), Proposal("placebo", reason)]
    if len(layout.columns) > 1:
        reason = f"It tests one term, and {layout.target} has several. Name one as `target`."
        others = [] if layout.sizes is None else ["crk", "placebo"]
        return [wild, subsampling, *(Proposal(method, reason) for method in others)]
    discrete = []
    if shape.kind == "discrete" and layout.two_valued:
        reason = "It is made for an outcome with few values or many ties, and gives uniform bands."
        discrete = [Proposal("distribution", reason, {})]
    if layout.sizes is None:
        return [*discrete, wild, subsampling]
    crk = _crk(layout, request, jitter | ({"studentize": True} if shape.skewed else {}))
    placebo = _placebo(layout, shape, request, jitter)
    if layout.kind == "staggered_adoption":
        return [placebo, *discrete, wild, crk, subsampling]
    # Between many clusters, crk has a fit for every pair and is the weaker test.
    few = (
        [placebo, crk]
        if layout.kind or layout.sizes.size >= rules.MANY_CLUSTERS
        else [crk, placebo]
    )
    return [*discrete, wild, *few, subsampling]


def with_event_study(proposed: list[Proposal], study: EventStudy, first: bool) -> list[Proposal]:
    """Add `event_study`: `first` for a formula with event times, next to `placebo` for staggered
    adoption, and else last.
    """
    reason = (
        "It gives the policy's effects on the adopters' quantiles, overall, by event time and by "
        "cohort, with a test of pre-trends. It compares each cohort with those not yet treated, "
        "in place of any fixed effects."
    )
    fields = study._asdict() | {"target": None}
    # Where all units adopt, every method can only compare the periods before the last does.
    proposal = Proposal("event_study", reason, fields, frozenset({"periods_without_controls"}))
    place = 0 if first else 1 if proposed[0].method == "placebo" else len(proposed)
    return [*proposed[:place], proposal, *proposed[place:]]


def _instrumental(
    layout: Layout, request: AdviceRequest, fields: dict[str, Any], weak: bool
) -> list[Proposal]:
    """List the proposals for a formula with instruments: `subsampling`, `fit` and `crk`."""
    pigeonhole = {"sampling": "exponential"} if layout.two_way else {}
    reason = "It redoes the first stage in each draw, and gives standard errors and uniform bands."
    subsampling = Proposal("subsampling", reason, fields | pigeonhole)
    fit = Proposal("fit", "It is quick, and tests one quantile at a time.", fields)
    if weak and request.alternative == "two_sided":
        reason = (
            "The instruments are weak, so read only its test weak_instrument_wald and the "
            "`weak_instrument_set` in its details, which hold however weak they are."
        )
        fit = Proposal("fit", reason, fields, frozenset({"weak_instruments"}))
    if layout.sizes is None or layout.two_way:
        return [subsampling, fit]
    if layout.varies.any() or layout.treatment is not None:
        return [subsampling, fit, _crk(layout, request, fields)]
    reason = "It needs an instrument that varies within clusters, or one with two values."
    return [subsampling, fit, Proposal("crk", reason)]


def _pooled(layout: Layout, fields: dict[str, Any]) -> tuple[Proposal, Proposal]:
    """Return the proposals of `wild_bootstrap` and `subsampling`."""
    reason = "With no cluster column, rows are taken as independent, which is all that it needs."
    if layout.sizes is not None:
        clusters = count(layout.sizes.size, "cluster")
        reason = f"{clusters} are enough, and it gives standard errors and uniform bands."
    also = "It needs what wild_bootstrap needs, and also tests for a location-scale shift."
    despite: frozenset[str] = frozenset()
    if layout.kind == "staggered_adoption":
        reason, also = reason + EARLY_ADOPTERS, also + EARLY_ADOPTERS
        despite = frozenset({"staggered_adoption"})
    return (
        Proposal("wild_bootstrap", reason, fields, despite),
        Proposal("subsampling", also, fields, despite),
    )


def unless_dummies_are_written(proposal: Proposal, n_dummies: int) -> Proposal:
    """Withdraw a proposal whose method writes out many dummies: even its checks are slow."""
    if proposal.fields is None or proposal.method in (
        "wild_bootstrap",
        "subsampling",
        "event_study",
    ):
        return proposal
    reason = (
        f"It was not examined, since another method suits and this one would need {n_dummies:,} "
        "dummies for the fixed effects."
    )
    return Proposal(proposal.method, reason)


def rank_test(shape: Shape, wasteful: bool) -> Proposal:
    """Propose rank inversion. `wasteful` says that the bootstrap would have little power."""
    reason = "Its rank tests allow for few or unequal clusters, by their degrees of freedom."
    if wasteful:
        reason = (
            "With so few rows for each term, or in one arm, its rank tests have far more power "
            "than a bootstrap."
        )
    fields: dict[str, Any] = {"standard_errors": "rank", "joint_test": True}
    if shape.kind != "continuous":
        fields["jitter"] = True
    return Proposal("fit", f"{reason} It gives intervals, but no uniform bands.", fields)


def _crk(layout: Layout, request: AdviceRequest, fields: dict[str, Any]) -> Proposal:
    """Propose `crk` within clusters, within blocks of them or between them, whichever the design
    allows.
    """
    if layout.kind is None and layout.identified.any():
        usable, left_out = int(layout.identified.sum()), int((~layout.identified).sum())
        reason = (
            f"It fits each of {count(usable, 'cluster')} alone, however few and unlike they are."
        )
        if left_out:
            reason += f" It leaves out {left_out:,} that cannot estimate the effect."
            fields = fields | {"drop_unidentified": True}
        return Proposal("crk", reason, fields)
    if layout.kind is None and layout.blocks is not None:
        reason = f"It fits each {layout.blocks} alone, and compares the clusters within it."
        return Proposal(
            "crk", reason, fields | {"cluster": layout.blocks, "drop_unidentified": True}
        )
    if layout.treatment is None:
        return Proposal("crk", _no_arms(layout))
    reason = (
        f"It compares {_sides(layout)} at all quantiles together, and assumes that any two would "
        f"{'change' if layout.kind else 'be'} alike but for the treatment."
    )
    return Proposal("crk", reason, fields | _between(layout, request))


def _placebo(
    layout: Layout, shape: Shape, request: AdviceRequest, jitter: dict[str, Any]
) -> Proposal:
    """Propose `placebo` for a treatment of whole clusters, at the median or for means
    by default.
    """
    if layout.kind is None and layout.varies.any():
        reason = f"It is for a treatment of whole clusters, and {layout.target} varies within them."
        return Proposal("placebo", reason)
    if layout.kind is None and layout.treatment is None:
        return Proposal("placebo", _no_arms(layout))
    fields = {} if layout.kind else _between(layout, request)
    if layout.kind and layout.treated is not None and (layout.treated & ~layout.varies).any():
        fields["drop_unidentified"] = True  # Those that always had the policy show no change.
    if request.quantiles is not None:
        place = ""
        fields |= jitter | ({"studentize": True} if len(request.quantiles) > 1 else {})
    elif shape.kind == "discrete":
        place = ", here in their means"
    else:
        place, fields = ", here at the median", fields | jitter | {"quantiles": [0.5]}
    reason = {
        None: f"It compares {_sides(layout)}{place}, and needs the fewest clusters.",
        "difference_in_differences": f"It compares the changes of {_sides(layout)}{place}.",
        "staggered_adoption": f"It compares the changes of {_sides(layout)}{place}, each adopter "
        "over its own periods, and uses no adopter as a control.",
    }[layout.kind]
    return Proposal("placebo", reason, fields)


def _between(layout: Layout, request: AdviceRequest) -> dict[str, Any]:
    """Return the fields that compare treated with control clusters, keeping to two arms."""
    fields = {"treatment": layout.treatment, "target": layout.target if layout.kind else None}
    if layout.two_arms is not None:
        earlier = f"({request.where}) and " if request.where else ""
        fields["where"] = earlier + layout.two_arms
    return fields


def _sides(layout: Layout) -> str:
    """Word the numbers of treated and control clusters."""
    assert layout.treated is not None
    controls = "the reference arm's" if layout.two_arms else f"{(~layout.treated).sum():,} control"
    return f"{layout.treated.sum():,} treated with {controls} clusters"


def _no_arms(layout: Layout) -> str:
    """Word why a method that compares clusters lacks a column that marks the treated."""
    if layout.kind is None:
        return "It needs a column with two values, which marks treated and control clusters."
    return "It needs a column that marks the treated clusters in all their periods, as `treatment`."
