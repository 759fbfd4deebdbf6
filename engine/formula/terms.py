"""From the text of a formula to its outcome, terms and fixed effects.

formulaic does the algebra of terms. It would pass factors to `eval`, so each is checked here and
replaced by a placeholder first: formulaic never sees a user's text.
"""

import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain
from math import comb
from typing import Any, NamedTuple, NoReturn

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.base import OUTCOME_LIST
from quantinfer.engine.data.messages import quote
from quantinfer.engine.data.table import Table
from quantinfer.engine.formula import instrument_spellings
from quantinfer.engine.formula.expression import Call, Name, Node, column_names, refuse
from quantinfer.engine.formula.parser import parse
from quantinfer.engine.formula.spellings import respelled
from quantinfer.engine.formula.tokens import Token, split, tokenize

_TERM_OPERATORS = ("+", "-", "*", "/", ":", "^", "**", "%in%", "(", ")")
_PLAIN_SUM = re.compile(r"(?:v\d+|1)(?: \+ v\d+)*")
_DOT = Token("name", ".")
_STATA_FACTOR = re.compile(r"(?:i|i?b\d+)\.")
_OPEN, _CLOSE, _PLUS = (Token("operator", sign) for sign in "()+")
# The most factors in one interaction. Coding k categorical factors looks at 2^k subsets.
_HIGHEST_ORDER = 8
# formulaic lists a product's terms with repeats, and merges them afterwards.
_REPEATS_PER_TERM = 50


class Factor(NamedTuple):
    """A column or a function of columns, under the name that results give it."""

    name: str
    node: Node


Term = tuple[Factor, ...]


class Formula(NamedTuple):
    """A parsed formula: outcome ~ terms | fixed effects | endogenous term ~ instruments."""

    outcome: Factor
    intercept: bool
    terms: tuple[Term, ...]
    fixed_effects: tuple[Term, ...]
    # The distinct factors of the terms, and the columns that the whole formula reads.
    factors: tuple[Factor, ...]
    columns: tuple[str, ...]
    # With instruments, the first of the terms is the endogenous one.
    instruments: tuple[Term, ...] = ()

    @property
    def outcome_is_log(self) -> bool:
        """Whether the outcome is written as a natural logarithm, log(v)."""
        node = self.outcome.node
        return isinstance(node, Call) and node.function == "log" and len(node.arguments) == 1


class _Parts(NamedTuple):
    """The tokens of outcome ~ regressors | effects | endogenous ~ instruments."""

    outcome: list[Token]
    regressors: list[Token]
    effects: list[Token]
    endogenous: list[Token]
    instruments: list[Token]


def parse_formula(text: str, table: Table, limits: Limits) -> Formula:
    """Parse a formula, in R's or Stata's notation. A dot stands for the table's other columns."""
    limits.enforce("max_formula_length", len(text), "The formula has {} characters", "formula")
    text = respelled(text, table.matches)
    parts = _parts(text)
    if _DOT not in parts[1]:
        return _parse(text, (), limits)
    elsewhere = chain(parts.outcome, parts.effects, parts.endogenous, parts.instruments)
    named = (token.text for token in elsewhere if token.kind in ("name", "quoted"))
    taken = {column for name in named for column in table.matches(name)}
    # A column keeps the spelling that it has among the regressors, so that `. - ID` removes it.
    typed = {token.text for token in parts[1] if token.kind in ("name", "quoted")}
    spelt = {found[0]: name for name in sorted(typed) if len(found := table.matches(name)) == 1}
    others = tuple(spelt.get(name, name) for name in table.data if name not in taken)
    repeats = parts[1].count(_DOT)
    limits.enforce("max_terms", len(others) * repeats, "The formula has {} terms", "formula")
    if not others:
        _refuse("The dot stands for the other columns, and there are none.")
    return _parse(text, others, limits)


def instrument_pointer(text: str, table: Table, limits: Limits) -> str:
    """Say how to write a formula that looks like another package's for instruments, if it does."""
    limits.enforce("max_formula_length", len(text), "The formula has {} characters", "formula")
    return _pointer(respelled(text, table.matches)) if "|" in text else ""


@lru_cache(maxsize=256)
def _pointer(text: str) -> str:
    return instrument_spellings.pointer(tokenize(text, "formula"))


def outline(text: str) -> tuple[Factor, tuple[Term, ...]]:
    """Read the outcome and the fixed effects of a formula, with no data at hand."""
    parts = _parts(respelled(text, lambda word: not _STATA_FACTOR.match(word)))
    return _factor(parts.outcome), _fixed_effects(parts.effects)


def _refuse(problem: str) -> NoReturn:
    refuse("formula", problem)


@lru_cache(maxsize=256)
def _parts(text: str) -> _Parts:
    """Cut a formula's tokens at its ~ and | signs."""
    if OUTCOME_LIST.match(text):
        _refuse("Advice and studies of power take one outcome. Write y ~ d, for each in turn.")
    sides = split(tokenize(text, "formula"), "~")
    if len(sides) not in (2, 3) or not all(sides):
        _refuse("A formula is an outcome, one ~ and the regressors: y ~ d + x.")
    right = split(sides[1], "|")
    last: tuple[list[Token], list[Token]] = [], []
    if len(sides) == 3:
        if len(right) < 2 or not right[-1] or len(split(sides[2], "|")) > 1:
            _refuse(
                "A formula has one ~, or a second for instruments, which come last: "
                "y ~ x | d ~ z, or y ~ x | state | d ~ z. With no controls, write y ~ 1 | d ~ z."
            )
        last = right.pop(), sides[2]
    if len(right) > 2 or not all(right):
        _refuse("Fixed effects follow the regressors after one |, as in y ~ d | state + year.")
    return _Parts(sides[0], right[0], right[1] if len(right) == 2 else [], *last)


@lru_cache(maxsize=256)
def _parse(text: str, others: tuple[str, ...], limits: Limits) -> Formula:
    """Parse and check a formula, in which a dot stands for the columns `others`."""
    left, right, after_bar, endogenous, excluded = _parts(text)
    if len(split(left, "+")) > 1:
        _refuse("For several outcomes write c(a, b), and for the sum of two columns I(a + b).")
    outcome = _factor(left)
    everything = [token for name in others for token in (_PLUS, Token("quoted", name))]
    dot = [_OPEN, *everything[1:], _CLOSE]
    intercept, terms = _expand(
        [t for old in right for t in (dot if old == _DOT else [old])], limits
    )
    instruments: tuple[Term, ...] = ()
    if endogenous:
        instruments = _expand(excluded, limits)[1]
        terms = _instrumented(terms, _expand(endogenous, limits)[1], instruments)
    if (outcome,) in terms + instruments:
        _refuse(f"The outcome {quote(outcome.name)} is also a regressor. Remove it on the right.")
    effects = _fixed_effects(after_bar)
    factors = tuple(dict.fromkeys(factor for term in terms for factor in term))
    coded = {factor for term in terms + instruments for factor in term}
    if len({factor.name for factor in coded}) < len(coded):
        _refuse("A column has the same name as an expression in the formula. Rename the column.")
    used = (outcome, *factors, *(factor for term in effects + instruments for factor in term))
    columns = tuple(dict.fromkeys(name for factor in used for name in column_names(factor.node)))
    return Formula(outcome, intercept, terms, effects, factors, columns, instruments)


def _instrumented(
    controls: tuple[Term, ...], endogenous: tuple[Term, ...], instruments: tuple[Term, ...]
) -> tuple[Term, ...]:
    """Return the endogenous term followed by the controls, after checking the instruments."""
    if len(endogenous) != 1 or not instruments:
        _refuse("The last part is one endogenous term and its instruments: y ~ x | d ~ z1 + z2.")
    controls = tuple(term for term in controls if term != endogenous[0])
    if set(instruments) <= set(controls):
        _refuse("Every instrument is also a control. Give one that is left out of the controls.")
    own = _columns_of(endogenous[0])
    for term in controls + instruments:
        if own <= _columns_of(term):
            name = quote(":".join(factor.name for factor in term))
            _refuse(
                f"{name} is made from the endogenous term, so it is endogenous too. Only one term "
                "may be: remove it, or fit subgroups apart with `where`."
            )
    return endogenous + controls


def _columns_of(term: Term) -> set[str]:
    """The columns that a term reads."""
    return {name for factor in term for name in column_names(factor.node)}


def _factor(tokens: Sequence[Token]) -> Factor:
    """Parse a column's name, or a function of columns."""
    if len(tokens) == 1 and tokens[0].kind in ("name", "quoted"):
        return Factor(tokens[0].text, Name(tokens[0].text))
    node, name = parse(tokens, "formula")
    if not any(column_names(node)):
        _refuse(f"{quote(name)} uses no column. Quote a column's name with backticks: `my name`.")
    return Factor(name, node)


def _fixed_effects(tokens: Sequence[Token]) -> tuple[Term, ...]:
    """Parse the part after |, as in school + state:year, into its sets of fixed effects."""
    if tokens in ([], [Token("number", "0")]):
        return ()
    sets = [split(piece, ":", "^") for piece in split(tokens, "+")]
    for part in (part for parts in sets for part in parts):
        if not part or _factor_end(part, 0) < len(part):
            _refuse("After |, join fixed effects with +, and combine two as state:year.")
    return tuple(dict.fromkeys(tuple(map(_factor, parts)) for parts in sets))


def _factor_end(tokens: Sequence[Token], start: int) -> int:
    """Where the name or the call that begins at `start` ends."""
    if start + 1 == len(tokens) or tokens[start + 1] != _OPEN:
        return start + 1
    depth = 0
    for position in range(start + 1, len(tokens)):
        depth += (tokens[position] == _OPEN) - (tokens[position] == _CLOSE)
        if depth == 0:
            return position + 1
    _refuse(f"The bracket after {quote(tokens[start].text)} is never closed.")


def _expand(tokens: Sequence[Token], limits: Limits) -> tuple[bool, tuple[Term, ...]]:
    """Expand regressors such as a*b - 1: whether there is an intercept, and the terms by order."""
    skeleton, factors = _skeleton(tokens)
    # Most formulas are plain sums, and formulaic takes longer to import than a job does to run.
    if _PLAIN_SUM.fullmatch(skeleton):
        terms: list[Term] = [(), *((factor,) for factor in factors.values())]
    else:
        terms = [tuple(map(factors.__getitem__, term)) for term in _algebra(skeleton, limits)]
    limits.enforce("max_terms", len(terms), "The formula has {} terms", "formula")
    if any(len(term) > _HIGHEST_ORDER for term in terms):
        _refuse(f"An interaction may have at most {_HIGHEST_ORDER} factors.")
    return () in terms, tuple(sorted(dict.fromkeys(filter(None, terms)), key=len))


def _algebra(skeleton: str, limits: Limits) -> list[list[str]]:
    """Expand a skeleton with formulaic: the placeholders in each term. The intercept has none."""
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    parser = DefaultFormulaParser()
    try:
        _bound_expansion(parser.get_ast(skeleton), limits)
        parsed = parser.get_terms(skeleton).root
    except (FormulaicError, RecursionError):
        _refuse(
            "Cannot read the regressors. Join terms with +, check the brackets, and put a column "
            "name that has spaces or signs between backticks: y ~ d + `class size`."
        )
    return [[f.expr for f in term.factors if f.expr != "1"] for term in parsed]


def _skeleton(tokens: Sequence[Token]) -> tuple[str, dict[str, Factor]]:
    """Write the regressors with a placeholder for each factor, and map placeholders to factors."""
    placeholders: dict[Factor, str] = {}
    words: list[str] = []
    position = 0
    while position < len(tokens):
        kind, text = tokens[position]
        end = position + 1
        is_power = words[-1:] in (["^"], ["**"])
        if is_power and not (kind == "number" and text in map(str, range(1, _HIGHEST_ORDER + 1))):
            _refuse(f"Outside I(), ^ takes an order of interaction from 1 to {_HIGHEST_ORDER}.")
        if is_power and words[-2:-1] != [")"]:
            # R reads x^2 as x and says nothing, which is never what was meant.
            _refuse(f"Outside I(), ^ crosses terms. For a power write I(x^{text}).")
        if kind in ("name", "quoted"):
            end = _factor_end(tokens, position)
            factor = _factor(tokens[position:end])
            text = placeholders.setdefault(factor, f"v{len(placeholders)}")
        elif kind == "string":
            _refuse(f"Put the column name {text} between backticks instead of quotes.")
        elif not (is_power or text in (*_TERM_OPERATORS, "0", "1")):
            stata = " For Stata's (d = z), write y ~ x | d ~ z." if text == "=" else ""
            _refuse(
                f"{quote(text)} cannot stand between terms. Put arithmetic and comparisons inside "
                f"I(), as in I(x / 100) or I(x > 0), and fixed effects last: y ~ d | school.{stata}"
            )
        words.append(text)
        position = end
    return " ".join(words), {text: factor for factor, text in placeholders.items()}


def _bound_expansion(tree: Any, limits: Limits) -> None:
    """Refuse a formula that would expand too far, by counting and without expanding it."""
    nodes = [tree]
    for node in nodes:
        nodes.extend(getattr(node, "args", ()))
    sizes: dict[int, int] = {}
    work = 0
    for node in reversed(nodes):
        counts = [sizes[id(argument)] for argument in getattr(node, "args", ())]
        size = sum(counts) or 1
        symbol = node.operator.symbol if counts else ""
        if symbol in ("*", ":"):
            size = counts[0] * counts[1] + (size if symbol == "*" else 0)
            work += size
        elif symbol in ("^", "**"):
            if not str(getattr(node.args[1], "token", "")).isdigit():
                _refuse("Outside I(), ^ takes one order of interaction: (a + b + c)^2.")
            order = int(node.args[1].token)
            size = sum(comb(counts[0], k) for k in range(1, order + 1))
            work += counts[0] ** order
        elif symbol == "-" and len(counts) == 2:
            size = counts[0]
        sizes[id(node)] = size
        reach = max(size, work // _REPEATS_PER_TERM)
        limits.enforce("max_terms", reach, "The formula expands to about {} terms", "formula")
