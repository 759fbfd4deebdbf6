"""Advice on a formula that may list several outcomes, which one spec must then suit alike."""

from collections.abc import Mapping, Sequence
from typing import Any

from quantinfer.api_schemas.advice import Advice, AdviceRequest, MethodAdvice
from quantinfer.api_schemas.limits import Limits
from quantinfer.engine.advice import advise
from quantinfer.engine.data import Table
from quantinfer.engine.formula.outcomes import single_formulas


def advise_on_all(
    table: Table, request: AdviceRequest, limits: Limits, kept: Mapping[str, Any] | None = None
) -> Advice:
    """Do as `advise` for each outcome, and recommend the first method that suits them all."""
    if request.formula is None:
        return advise(table, request, limits, kept)
    each = []
    for formula in single_formulas(request.formula, limits):
        own = {"formula": formula}
        each.append(advise(table, request.model_copy(update=own), limits, {**(kept or {}), **own}))
    first = each[0]
    if len(each) == 1:
        return first
    methods = in_common([advice.methods for advice in each], request.formula)
    recommended = methods[0].method if methods[0].suits else None
    summary = first.summary
    if recommended != first.recommended:
        choice = f"use {recommended}" if recommended else "no method suits them all in one job"
        summary = f"The outcomes differ in what they need: {choice}."
    changes = {"summary": summary, "recommended": recommended, "methods": methods}
    return first.model_copy(update={**changes, "outcome": None, "estimators": []})


def in_common(by_outcome: Sequence[Sequence[MethodAdvice]], formula: str) -> list[MethodAdvice]:
    """Return the first outcome's answers, with those first that suit every outcome.

    A method must suit each with the same options. So `jitter`, which a count needs, is never put
    on a continuous outcome beside it. The specs get the `formula` that lists them all.
    """
    answers = []
    for first in by_outcome[0]:
        alike = [each for own in by_outcome for each in own if each.method == first.method]
        specs = [_for_all(each.spec, formula) for each in alike if each.spec is not None]
        differing = sorted(
            {name for a in specs for b in specs for name in a if a[name] != b.get(name)}
        )
        if len(specs) == len(by_outcome) and not differing:
            answers.append(first.model_copy(update={"spec": specs[0]}))
            continue
        objections = [each.reason for each in alike if not each.suits]
        if objections:
            reason = objections[0]
        elif differing:
            names = ", ".join(f"`{name}`" for name in differing)
            reason = f"The outcomes differ in their need of {names}. Set that, or run them apart."
        else:
            reason = "It is not for every one of these outcomes."
        answers.append(first.model_copy(update={"suits": False, "spec": None, "reason": reason}))
    return sorted(answers, key=lambda answer: not answer.suits)


def _for_all(spec: dict[str, Any], formula: str) -> dict[str, Any]:
    """Give a spec all the outcomes of `formula`. Its own terms stay, as an event study's differ."""
    outcomes, _, terms = formula.partition("~")
    own = spec["formula"].partition("~")[2]
    return spec | {"formula": formula if own.strip() == terms.strip() else f"{outcomes}~{own}"}
