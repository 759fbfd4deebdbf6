"""Ways to spell one term: Stata's factor variables (i.g, c.x, # and ##), and R's and Python's."""

import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from itertools import combinations

from quantinfer.api_schemas.errors import InputError
from quantinfer.engine.data.messages import quote
from quantinfer.engine.formula.expression import Call, Name, Node, refuse
from quantinfer.engine.formula.parser import parse
from quantinfer.engine.formula.tokens import tokenize

_OPERAND = r"(?:\w+\.)?`[^`]+`|[\w.\u0300-\u036f]++(?!\s*\()"
_PIECE = re.compile(
    rf"""(?P<chain>(?:{_OPERAND})(?:\s*\#\#?\s*(?:{_OPERAND}))*)
    | "[^"]*"|'[^']*'|“[^”]*”|‘[^’]*’|[\w.]+|[\#|()~]""",
    re.VERBOSE,
)
_PREFIXED = re.compile(r"(\w+)\.((?![eE]\d*$)[^\W\d].*|`.*`)", re.DOTALL)
_LEVELLED = re.compile(r"(.*?)(\[.*?\])?(?::|$)", re.DOTALL)
# Each further ## doubles the number of terms.
_LONGEST_CHAIN = 6


def respelled(text: str, is_column: Callable[[str], object]) -> str:
    """Rewrite Stata's factor notation in a formula or a term as R's: i.g becomes C(g).

    A column that is really called i.x stays a column.
    """
    if "." not in text and "#" not in text:
        return text
    depth, absorbed = 0, False

    def rewrite(piece: re.Match[str]) -> str:
        """Rewrite one piece, keeping track of brackets and of whether fixed effects have begun."""
        nonlocal depth, absorbed
        depth += (piece[0] == "(") - (piece[0] == ")")
        if piece[0] == "|" and depth == 0:
            # Fixed effects follow, unless this is the bar before the endogenous term.
            signs = (each[0] for each in _PIECE.finditer(text, piece.end()) if each[0] in "|~")
            absorbed = next(signs, "|") == "|"
        if piece[0] == "#":
            refuse("formula", "# joins columns only. Otherwise write a:b for #, and a*b for ##.")
        return _chain(piece[0], is_column, absorbed) if piece["chain"] else piece[0]

    return _PIECE.sub(rewrite, text)


def _chain(text: str, is_column: Callable[[str], object], absorbed: bool) -> str:
    """Expand names joined by # and ## into their terms: a##b is a + b + a:b."""
    words = re.findall(rf"##?|{_OPERAND}", text)
    if len(words) > 2 * _LONGEST_CHAIN:
        refuse("formula", f"# and ## may join at most {_LONGEST_CHAIN} columns.")
    groups: list[list[str]] = []
    for sign, word in zip(["##", *words[1::2]], words[::2], strict=True):
        if sign == "##":
            groups.append([])
        groups[-1].append(_factor(word, is_column, len(words) > 1, absorbed))
    subsets = (s for size in range(len(groups)) for s in combinations(groups, size + 1))
    terms = dict.fromkeys(_product([f for group in subset for f in group]) for subset in subsets)
    return " + ".join(terms) if absorbed or len(terms) == 1 else f"({' + '.join(terms)})"


def _product(factors: list[str]) -> str:
    """Write the product of factors as a term. c.x#c.x is a square, where x:x would be only x."""
    return ":".join(
        name if power == 1 or name.startswith("C(") else f"I({name}^{power})"
        for name, power in Counter(factors).items()
    )


def _factor(word: str, is_column: Callable[[str], object], joined: bool, absorbed: bool) -> str:
    """Rewrite one name with a prefix such as i., ib2. or c., and refuse lags and single dummies.

    `joined` says that it stands beside #, and `absorbed` that it is among the fixed effects.
    """
    found = None if is_column(word) else _PREFIXED.fullmatch(word)
    prefix, name = found.groups() if found else ("", word)
    if prefix == "c":
        if absorbed:
            refuse("formula", f"Fixed effects have no slopes. Put {quote(word)} before the |.")
        return _factor(name, is_column, False, absorbed)
    if base := re.fullmatch(r"i|i?b(\d+)", prefix):
        name = _factor(name, is_column, False, absorbed)
        return name if absorbed else f"C({name}, ref={base[1]})" if base[1] else f"C({name})"
    if prefix and is_column(name.strip("`")):
        if re.fullmatch(r"(?:[LFDS]\d*)+", prefix, re.IGNORECASE):
            refuse(
                "formula",
                f"{quote(word)} is a lag, lead or difference, and a job does not know the order "
                f"of time. Make it a column first; in Stata: generate new = {word}",
            )
        if level := re.fullmatch(r"i?(\d+)", prefix):
            refuse("formula", f"For the dummy {quote(word)} write I({name} == {level[1]}).")
    # Beside #, Stata takes a column with no prefix as a factor.
    return f"C({word})" if joined and not absorbed else word


def terms_named(name: str, terms: list[str]) -> list[str]:
    """List the terms that a user's name for one fits: exactly, or else in a looser spelling.

    The loosest ignores C() and levels, so that a factor's name finds all its dummies.
    """
    if found := _fitting(name, terms):
        return found
    # A column's name may hold a # and be no formula at all.
    with suppress(InputError):
        return _fitting(respelled(name, lambda word: any(word in term for term in terms)), terms)
    return []


def _fitting(name: str, terms: list[str]) -> list[str]:
    """Compare by the strictest way that finds any term. The last ignores a factor's levels."""
    if name in terms:
        return [name]
    wanted = _plain(name)
    if same := [term for term in terms if _plain(term) == wanted]:
        return same
    levelled = any(level for _, level in factors_of(wanted))
    sought = _factors(name, levelled)
    return [term for term in terms if _factors(term, levelled) == sought]


def factors_of(term: str) -> list[tuple[str, str]]:
    """Split a term's name into its factors, each with its level in brackets or with ""."""
    found: list[tuple[str, str]] = []
    pending = ""
    for piece in _LEVELLED.finditer(term):
        factor = pending + piece[1]
        # A colon or a bracket within a function's parentheses is a part of the factor.
        if factor.count("(") > factor.count(")") and piece.end() < len(term):
            pending += piece[0]
            continue
        found.append((factor, piece[2] or ""))
        pending = ""
        if piece.end() == len(term):
            break
    return found


@lru_cache(maxsize=4096)
def meaning(term: str) -> frozenset[tuple[Node, str]]:
    """Return what all spellings of a term share, such as np.log(x):C(g)[T.b] and g[T.b]:log(x).

    It leaves out the reference level of a factor.
    """
    parts = set()
    for factor, level in factors_of(term):
        node: Node = Name(factor)
        if "(" in factor:
            with suppress(InputError):
                node = parse(tokenize(factor, "formula"), "formula")[0]
        while isinstance(node, Call) and node.function == "C":
            node = node.arguments[0]
        parts.add((node, level))
    return frozenset(parts)


def _plain(term: str) -> str:
    """Reduce a term's name to a form without case, spaces and the differences of R and Python."""
    term = re.sub(r"[\s`]|\bnp\.", "", term).replace("**", "^").replace('"', "'")
    term = re.sub(r"\b(?:splines|stats|base)::", "", term)
    term = re.sub(r"\b(?:as\.)?factor\(", "C(", term).replace("[T.", "[")
    return term.casefold().replace("(intercept)", "intercept")


def _factors(term: str, levelled: bool) -> list[tuple[str, str]]:
    """Return the factors of a term in order and without C(), with their levels if `levelled`."""
    return sorted(
        (re.sub(r"^(?:c\(|relevel\()+([^(),]*).*", r"\1", factor), level if levelled else "")
        for factor, level in factors_of(_plain(term))
    )
