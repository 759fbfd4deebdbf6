"""One name for one coefficient, among results that are set side by side.

`d:post` and `post:d` are one coefficient. `grp[T.c]` is two, if its references differ.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Result
from quantinfer.reports import families, reading
from quantinfer.reports.presentation import Presentation


def aligned(results: Sequence[Result], options: Presentation) -> tuple[list[Result], Presentation]:
    """Rename the results' terms so that just the same ones share a name, and so `options.terms`.

    A result with several outcomes or subgroups gives way to those of its members.
    """
    if any(result.family for result in results):
        results, options = _as_members(results, options)
    if len(results) < 2:
        return list(results), options
    renamings = _renamings(results)
    # A term may be asked for as any result spells it.
    known = list(dict.fromkeys(term for own in renamings for term in own))
    asked = reading.named_terms(options.terms, known)
    terms = list(dict.fromkeys(own[term] for term in asked for own in renamings if term in own))
    return list(map(_renamed, results, renamings)), options.model_copy(update={"terms": terms})


def _as_members(
    results: Sequence[Result], options: Presentation
) -> tuple[list[Result], Presentation]:
    """Put members in their families' places, titled by their subgroups and any titles given."""
    listed: list[Result] = []
    titles: list[str] = []
    given = options.titles if len(options.titles) == len(results) else [""] * len(results)
    for result, title in zip(results, given, strict=True):
        own = [result]
        if result.family is not None:
            members = families.chosen_members(result, options.outcomes, options.subgroups)
            own = families.member_results(result, members)
        listed += own
        titles += [", ".join(filter(None, [title, families.key_of(each)[1]])) for each in own]
    if not listed:
        raise InputError("unknown_member", "None of these members has any estimates.", "outcome")
    if options.titles and len(options.titles) != len(results):
        titles = options.titles
    return listed, options.model_copy(update={"titles": titles if any(titles) else []})


def shared_spellings(names: Sequence[str]) -> dict[str, str]:
    """Map outcomes, or sets of fixed effects, to the first spelling of the same thing."""
    # The package of formulas imports NumPy, which a client does not otherwise need.
    from quantinfer.engine.formula.spellings import meaning

    first: dict[Any, str] = {}
    return {name: first.setdefault(meaning(name), name) for name in names}


def _renamings(results: Sequence[Result]) -> list[dict[str, str]]:
    """Map each result's terms to their shared names."""
    from quantinfer.engine.formula.spellings import factors_of, meaning

    spelling = shared_spellings([term for result in results for term in reading.all_terms(result)])
    # The references that each term's factors have, by result, and in any result.
    own: list[dict[str, dict[Any, str]]] = []
    seen: dict[tuple[str, Any], set[str]] = {}
    for result in results:
        references = _references(result)
        own.append({})
        for term in reading.all_terms(result):
            dummies = [name for name, level in factors_of(term) if level.startswith("[T.")]
            own[-1][term] = {meaning(n): references[n] for n in dummies if n in references}
            for factor, reference in own[-1][term].items():
                seen.setdefault((spelling[term], factor), set()).add(reference)

    def name(term: str, references: dict[Any, str]) -> str:
        parts = []
        for factor, level in factors_of(spelling[term]):
            key = meaning(factor) if level else None
            if key in references and len(seen[spelling[term], key]) > 1:
                parts.append(f"{factor}{level[:-1]} vs {references[key]}]")
            else:
                parts.append(factor + level)
        return ":".join(parts)

    renamings = [{term: name(term, each) for term, each in terms.items()} for terms in own]
    # Two columns of one model are never one coefficient, whatever they are called.
    return [
        each if len(set(each.values())) == len(each) else {term: term for term in each}
        for each in renamings
    ]


def _references(result: Result) -> Mapping[str, str]:
    """Results before release 0.5.0 have them only in a fitted model."""
    factors = result.fitted_model.factors if result.fitted_model else {}
    return result.references or {name: own.levels[own.reference] for name, own in factors.items()}


def _renamed(result: Result, names: Mapping[str, str]) -> Result:
    """Return a copy whose estimates, tests and target have the new names."""
    if all(old == new for old, new in names.items()):
        return result
    tests = []
    for test in result.tests:
        claim = f" {test.hypothesis} "
        for old, new in names.items():
            claim = claim.replace(f" {old} ", f" {new} ")
        term = test.term and names.get(test.term, test.term)
        tests.append(test.model_copy(update={"term": term, "hypothesis": claim[1:-1]}))
    details = copy(result.details)
    if details.target in names:
        details["target"] = names[str(details.target)]
    if "restrictions" in details:
        details["restrictions"] = [names.get(name, name) for name in details["restrictions"]]
    estimates = [row.model_copy(update={"term": names[row.term]}) for row in result.estimates]
    return result.model_copy(update={"estimates": estimates, "tests": tests, "details": details})
