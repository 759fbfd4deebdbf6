"""Terms as words: C(area)[T.rural]:I(age ** 2) reads "Area: rural × Age squared"."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal

from quantinfer.api_schemas.results import Result
from quantinfer.reports import decompositions, reading

Labels = Mapping[str, str] | Literal[False] | None
_COLUMN = r"`[^`]+`|[\w.]+"
_CATEGORY = re.compile(rf"(?:(?:C|relevel|(?:as\.)?factor)\()+({_COLUMN})[,)].*")
_POWER = re.compile(rf"I\(({_COLUMN}) \*\* ([23])\)")
# What stands between the terms of a contrast.
_WEIGHTS = re.compile(r"[-+\d.e() wτ]+")


def in_words(names: Sequence[str], results: Sequence[Result], own: Labels = None) -> dict[str, str]:
    """Name terms, outcomes or columns by the user's `own` labels, or else the data files'."""
    if own is False:
        return {name: name for name in names}
    labels = {name: text for result in reversed(results) for name, text in result.labels.items()}
    # A term holds such a name without its backticks, and it may hold any sign.
    formulas = " ".join(result.provenance.spec.get("formula", "") for result in results)
    odd = sorted(set(re.findall(r"`([^`]+)`", formulas)), key=len, reverse=True)
    for name, text in (own or {}).items():
        is_term = name not in odd and re.search(r"[(:#\[]", name)
        spelt = reading.matching_terms(name, list(names)) if is_term else []
        labels[spelt[0] if len(spelt) == 1 else name] = text
    heads = "|".join([*map(re.escape, odd), r"[\w.]+(?:\(.*?\))?"])
    factor = re.compile(rf"({heads})(?:\[(?:T\.)?(.*?)\])?(?::|$)")
    words = {name: labels.get(name) or _term(name, factor, labels, odd) for name in names}
    for result in results:
        effects = decompositions.term_words(
            result, lambda name: labels.get(name) or _term(name, factor, labels, odd)
        )
        words |= {name: text for name, text in effects.items() if name in set(names) - set(labels)}
        for name, term in _contrasts(result, set(names) - set(labels)):
            words[name] = term.sub(
                lambda m: labels.get(m[0]) or _term(m[0], factor, labels, odd), name
            )
    uses = Counter(words.values())
    return {
        name: text if uses[text] == 1 or text == name else f"{text} ({name})"
        for name, text in words.items()
    }


def if_labelled(result: Result) -> dict[str, str]:
    """Name a result's terms by the data's labels if it has any, or else as options spell them."""
    return in_words(reading.all_terms(result), [result], None if result.labels else False)


def _contrasts(result: Result, names: set[str]) -> Iterator[tuple[str, re.Pattern[str]]]:
    """Yield the restrictions that are sums of terms, each with a pattern that finds those."""
    for name in names.intersection(result.details.get("restrictions", [])):
        others = sorted(set(reading.all_terms(result)) - {name}, key=len, reverse=True)
        term = re.compile(rf"(?<!\S)(?:{'|'.join(map(re.escape, others))})(?!\S)")
        if others and _WEIGHTS.fullmatch(term.sub("", name)):
            yield name, term


def _term(term: str, factor: re.Pattern[str], labels: Mapping[str, str], odd: list[str]) -> str:
    """Put a term into words, factor by factor."""
    parts, position = [], 0
    while position < len(term):
        if not (found := factor.match(term, position)):
            return term
        name, level = found.groups()
        words = labels.get(name) or (name if name in odd else _expression(name, labels))
        parts.append(words if level is None else f"{words}: {level}")
        position = found.end()
    return " × ".join(parts)


def _expression(text: str, labels: Mapping[str, str]) -> str:
    """Put one factor into words: C(area) is "Area", and I(age ** 2) is "Age squared"."""

    def column(name: str) -> str:
        return labels.get(name.strip("`"), name.strip("`"))

    if found := _CATEGORY.fullmatch(text):
        return column(found[1])
    if found := _POWER.fullmatch(text):
        return f"{column(found[1])} {'squared' if found[2] == '2' else 'cubed'}"
    inner = text[2:-1] if text.startswith("I(") else text
    # Quoted values and the names of functions stay as they are.
    pieces = r"'[^']*'|[\w.]+\(|( \*\* )|(" + _COLUMN + ")"
    return re.sub(pieces, lambda m: "^" if m[1] else column(m[2]) if m[2] else m[0], inner)
