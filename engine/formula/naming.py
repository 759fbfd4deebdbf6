"""Finding a term under any of the spellings that a formula allows."""

import re

from quantinfer.engine.formula.stata import respelled


def terms_named(name: str, terms: list[str]) -> list[str]:
    """The terms that a name fits, by the strictest of three comparisons that finds any."""
    if name in terms:
        return [name]
    if not any(_plain(term) == _plain(name) for term in terms):
        name = respelled(name, lambda word: any(word in term for term in terms))
    wanted = _plain(name)
    same = [term for term in terms if _plain(term) == wanted]
    return same or [term for term in terms if _factors(term) == _factors(name) and "[" not in name]


def _plain(term: str) -> str:
    term = re.sub(r"[\s`]|\bnp\.", "", term).replace("**", "^").replace('"', "'")
    term = re.sub(r"\b(?:as\.)?factor\(", "C(", term).replace("[T.", "[")
    return term.casefold().replace("(intercept)", "intercept")


def _factors(term: str) -> list[str]:
    """The factors of a term, without their levels and without C()."""
    bare = re.sub(r"\[.*?\](?=:|$)", "", _plain(term)).split(":")
    return sorted(re.sub(r"^(?:c\(|relevel\()+([^(),]*).*", r"\1", factor) for factor in bare)
