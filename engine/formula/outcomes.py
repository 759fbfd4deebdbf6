"""A formula with several outcomes, c(y1, log(y2)) ~ d, as one formula for each."""

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.base import OUTCOME_LIST
from quantinfer.engine.formula.expression import refuse
from quantinfer.engine.formula.tokens import TOKEN, Token, tokenize

_USAGE = "Several outcomes are written c(y1, y2) ~ d, with commas between them."


def single_formulas(text: str, limits: Limits) -> list[str]:
    """Do as `each_formula`, for a formula that is within the limit on its length."""
    limits.enforce("max_formula_length", len(text), "The formula has {} characters", "formula")
    return each_formula(text)


def each_formula(text: str) -> list[str]:
    """Return a formula for each of the outcomes. One that lists none is returned as it is."""
    if not (opening := OUTCOME_LIST.match(text)):
        return [text]
    outcomes, right = _cut(text, opening.end())
    if not all(outcomes) or not right.lstrip().startswith("~"):
        refuse("formula", _USAGE)
    # Stata's # is no token.
    if len(outcomes) > 1 and Token("name", ".") in tokenize(right.replace("#", ":"), "formula"):
        refuse("formula", "A dot would make the outcomes regressors too. List the terms.")
    return [outcome + right for outcome in outcomes]


def _cut(text: str, start: int) -> tuple[list[str], str]:
    """Return the items of a list that is open at `start`, and the text after its last bracket."""
    items, depth, position = [], 0, start
    while token := TOKEN.match(text, position):
        sign, position = token["operator"], token.end()
        if depth == 0 and sign in (",", ")"):
            items.append(text[start : token.start()].strip())
            if sign == ")":
                return items, text[position:]
            start = position
        elif sign in ("(", "["):
            depth += 1
        elif sign in (")", "]"):
            depth -= 1
    refuse("formula", f"{_USAGE} Put a name that has spaces or signs between backticks.")
