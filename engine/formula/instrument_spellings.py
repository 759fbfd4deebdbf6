"""Other packages' ways to write instruments, recognised in order to point to ours.

| Package | Writes |
|---|---|
| AER and ivreg | `y ~ d + x \\| z + x`, `y ~ d + x \\| . - d + z`, `y ~ x \\| d \\| z` |
| lfe | `y ~ x \\| effects \\| (d ~ z) \\| cluster`, with 0 for an empty part |
"""

from collections.abc import Sequence

from quantinfer.engine.formula.tokens import Token, spelt, split

_OPEN, _CLOSE, _ZERO = Token("operator", "("), Token("operator", ")"), Token("number", "0")


def pointer(tokens: Sequence[Token]) -> str:
    """Say how to write a formula that fits one of those patterns, or else return nothing."""
    sides = split(tokens, "~")
    if len(sides) != 2 or not all(parts := split(sides[1], "|")):
        return ""
    outcome = _text(sides[0])
    if len(parts) == 2 and not _is_stage(parts[1]):
        return _of_two_lists(outcome, parts[0], parts[1])
    if len(parts) == 3 and not _is_stage(parts[2]) and [_ZERO] not in parts:
        controls, endogenous, instruments = map(_text, parts)
        formula = f"{outcome} ~ {controls} | {endogenous} ~ {instruments}"
        return f"If this is ivreg's formula, write {formula}."
    if len(parts) not in (2, 3, 4):
        return ""
    kept = [part[1:-1] if _is_stage(part) else part for part in parts[1:3] if part != [_ZERO]]
    formula = " | ".join([f"{outcome} ~ {_text(parts[0])}", *map(_text, kept)])
    clustered = len(parts) == 4 and parts[3] != [_ZERO]
    cluster = f", and set `cluster` to {_text(parts[3])}" if clustered else ""
    return f"If this is felm's formula, write {formula}{cluster}."


def _of_two_lists(outcome: str, first: list[Token], second: list[Token]) -> str:
    """In AER's formula the controls stand on both sides of the bar."""
    regressors = [_text(term) for term in split(first, "+")]
    if second[0] == Token("name", "."):
        terms = [split(term, "-") for term in split(second, "+")]
        removed = [_text(each) for term in terms for each in term[1:]]
        exogenous = [term for term in regressors if term not in removed]
        exogenous += [_text(term[0]) for term in terms[1:]]
    else:
        exogenous = [_text(term) for term in split(second, "+")]
    controls = [term for term in regressors if term in exogenous]
    endogenous = [term for term in regressors if term not in {*exogenous, "0", "1"}]
    instruments = [term for term in exogenous if term not in regressors]
    if not (controls and 0 < len(endogenous) <= len(instruments)):
        return ""
    left, middle, right = (" + ".join(each) for each in (controls, endogenous, instruments))
    return (
        f"If this is AER's formula for instruments, write {outcome} ~ {left} | {middle} ~ {right}."
    )


def _is_stage(part: list[Token]) -> bool:
    """Whether a part is (d ~ z)."""
    return part[0] == _OPEN and part[-1] == _CLOSE and len(split(part[1:-1], "~")) == 2


def _text(tokens: Sequence[Token]) -> str:
    """Write tokens as a part of a formula."""
    spaced = {"+": " + ", "~": " ~ ", ",": ", ", "in": " in ", "and": " and ", "or": " or "}
    return "".join(spaced.get(word, word) for word in map(spelt, tokens))
