"""The text of a formula or filter, cut into names, numbers, strings and operators."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from quantinfer.engine.data.messages import quote
from quantinfer.engine.formula.expression import refuse

# The package in R's splines::ns(x) is passed over like a space.
TOKEN = re.compile(
    r"""(?P<space>\s+|(?:splines|stats|base)::(?=[\w.]+\s*\())
    | `(?P<quoted>[^`]+)`
    | (?P<string>"[^"]*"|'[^']*'|“[^”]*”|‘[^’]*’)
    | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)L?(?![\w.])
    | (?P<name>[\w.][\w.\u0300-\u036f]*)
    | (?P<operator>%in%|%/%|%%|\*\*|//|&&|\|\||[<>=!~]=|[-+*/%^<>=!~&|:,()\[\]])""",
    re.VERBOSE,
)


class Token(NamedTuple):
    """A piece of text. Its kind is name, quoted (in backticks), string, number or operator."""

    kind: str
    text: str


def tokenize(text: str, field: str) -> list[Token]:
    """Cut the text of a spec's `field` into names, numbers, strings and operators."""
    tokens, position = [], 0
    while position < len(text):
        match = TOKEN.match(text, position)
        if match is None:
            refuse(
                field,
                f"Cannot read `{field}` from {quote(text[position:])}. Close every quote, and put "
                "a column name that has spaces or signs between backticks.",
            )
        kind = str(match.lastgroup)
        if kind != "space":
            tokens.append(Token(kind, match[kind]))
        position = match.end()
    return tokens


def split(tokens: Sequence[Token], *signs: str) -> list[list[Token]]:
    """Cut tokens at the operators in `signs` that are outside all brackets."""
    pieces: list[list[Token]] = [[]]
    depth = 0
    for token in tokens:
        depth += (token == ("operator", "(")) - (token == ("operator", ")"))
        if depth == 0 and token.kind == "operator" and token.text in signs:
            pieces.append([])
        else:
            pieces[-1].append(token)
    return pieces


def spelt(token: Token) -> str:
    """Write a token as a formula would, with its quotes or backticks."""
    if token.kind == "string":
        return repr(token.text[1:-1])
    return f"`{token.text}`" if token.kind == "quoted" else token.text
