"""The spec that a job with no `method` runs: advice's first choice that keeps the job's options."""

from collections.abc import Mapping
from typing import Any

from quantinfer.api_schemas.advice import AdviceRequest, MethodAdvice
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import METHODS, parse_spec
from quantinfer.api_schemas.specs.base import Choice
from quantinfer.engine.advice import parse_request
from quantinfer.engine.advice.proposals import Proposal
from quantinfer.engine.advice.several_outcomes import advise_on_all, in_common
from quantinfer.engine.advice.vetting import keeping, vetted
from quantinfer.engine.data import Table, table_from_columns
from quantinfer.engine.formula.outcomes import single_formulas

# Fields that have no bearing on which method suits.
_ASIDE = ("data", "dataset", "device", "advice", "check", "check_replications")
_OF_A_FAMILY = ("subgroups", "multiple_testing")
# In a job, `time` asks for the jackknife. To advice it only names the periods.
_QUESTION = AdviceRequest.model_fields.keys() - {"time"}


def with_method(fields: Mapping[str, Any], table: Table | None, limits: Limits) -> dict[str, Any]:
    """Complete a spec that names no method, and record the choice in its field `advice`.

    Every option in `fields` is kept: a method that lacks one, or would have to change it, is passed
    over. If no method is reliable, an `InputError` gives each one's objection.
    """
    given = {name: value for name, value in fields.items() if value is not None}
    given.pop("advice", None)
    takers = _methods_taking(given)
    if table is None and "data" in given:
        table = table_from_columns(given["data"], limits)
    if table is None:
        raise InputError("no_data", "The job needs data. Give a dataset or inline data.", "dataset")
    model = parse_spec(given | {"method": takers[0]})
    kept = model.model_dump(mode="json", include=given.keys() - set(_ASIDE))
    # Subgroups follow the advice on all the rows. Each member still warns.
    family = {name: kept.pop(name) for name in _OF_A_FAMILY if name in kept}
    summary, answers, offers = _answers(kept, takers, table, limits)
    best = next((answer for answer in answers if answer.suits), None)
    if best is None or best.spec is None:
        raise InputError("no_recommendation", _refusal(summary, answers, offers), "method")
    added = {
        name: value
        for name, value in best.spec.items()
        if name != "method" and value != kept.get(name)
    }
    choice = Choice(method=best.method, reason=f"{summary} {best.reason}".strip(), added=added)
    aside = {name: given[name] for name in _ASIDE if name in given}
    return best.spec | family | aside | {"advice": choice.model_dump()}


def _methods_taking(given: dict[str, Any]) -> list[str]:
    """List the methods that accept these options. If none does, raise the nearest one's fault."""
    if "formula" not in given:
        message = f"Give a `formula` for advice, or a `method`: {', '.join(METHODS)} or simulation."
        raise InputError("invalid_spec", message, "method")
    takers, faults = [], []
    for name in sorted(METHODS, key=lambda name: len(given.keys() - METHODS[name].model_fields)):
        try:
            parse_spec(given | {"method": name})
            takers.append(name)
        except InputError as fault:
            faults.append(fault)
    if not takers:
        raise faults[0]
    return takers


def _answers(
    kept: dict[str, Any], takers: list[str], table: Table, limits: Limits
) -> tuple[str, list[MethodAdvice], list[str]]:
    """Return advice's summary, its answers for the `takers`, and the other estimators that suit.

    Some options belong only to methods that advice never proposes, as `standard_errors` does to
    `fit`. Those methods are then put through their own checks.
    """
    # Advice studies a term of the formula, and `treatment` names an effect that may be none.
    if "treatment" not in kept:
        question = parse_request({name: kept[name] for name in kept.keys() & _QUESTION})
        advice = advise_on_all(table, question, limits, kept)
        if answers := [each for each in advice.methods if each.method in takers]:
            offers = [each.reason for each in advice.estimators if each.suits]
            return advice.summary, answers, offers
    reason = "It is the first method that takes these options and casts no doubt on these data."
    by_outcome = []
    for formula in single_formulas(kept["formula"], limits):
        own = kept | {"formula": formula}
        vetted_takers = (vetted(Proposal(name, reason, {}), own, table, limits) for name in takers)
        by_outcome.append([keeping(answer, own).advice for answer in vetted_takers])
    return "", in_common(by_outcome, kept["formula"]), []


def _refusal(summary: str, answers: list[MethodAdvice], offers: list[str]) -> str:
    """Word why nothing is run, and how to go on."""
    objections: dict[str, list[str]] = {}
    for answer in answers:
        objections.setdefault(answer.reason, []).append(answer.method)
    lines = [
        summary or "No method that takes these options is reliable here.",
        *(f"- {', '.join(methods)}: {reason}" for reason, methods in objections.items()),
        *offers,
        "Nothing was run. To run a method in spite of this, name it in `method`.",
    ]
    return "\n".join(lines)
