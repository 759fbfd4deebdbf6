"""From tokens to an expression's tree: the syntax, and the allow-list of functions.

No part of the text is ever compiled or run as Python: `ast.parse` only settles precedence, on text
that holds operators and placeholders.
"""

import ast
import math
import re
from collections.abc import Collection, Sequence
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from quantinfer.engine.data.column import LARGEST_EXACT_INTEGER
from quantinfer.engine.data.messages import quote, suggestion
from quantinfer.engine.formula.expression import BASES, Call, Constant, Name, Node, Option, refuse
from quantinfer.engine.formula.tokens import Token, spelt, tokenize

# The allow-list: each function with its fewest and most arguments.
FUNCTIONS = {
    **dict.fromkeys(("I", "abs", "sqrt", "exp", "log2", "log10", "log1p", "asinh"), (1, 1)),
    **dict.fromkeys(("sin", "cos", "floor", "ceil", "sign", "center", "scale"), (1, 1)),
    **dict.fromkeys(("is.na", "as.numeric"), (1, 1)),
    **dict.fromkeys(("log", "round", "C"), (1, 2)),
    **dict.fromkeys(("pmin", "pmax"), (2, 2)),
    "ifelse": (3, 3),
}
SYNONYMS = {
    **dict.fromkeys(("factor", "as.factor", "relevel"), "C"),
    **dict.fromkeys(("isna", "isnan", "missing"), "is.na"),
    "ln": "log",
    "arcsinh": "asinh",
    "ceiling": "ceil",
    "standardize": "scale",
    "minimum": "pmin",
    "maximum": "pmax",
    "where": "ifelse",
}
_EVENT_STUDIES = (
    "For an event study, use the method event_study with y ~ policy, `cluster` and `time`: it "
    "makes the cohorts and event times itself."
)
_ADVICE = {
    **dict.fromkeys(("cr", "rcs", "s", "mkspline"), "For a natural spline write ns(x, df=4)."),
    "offset": "Subtract it from the outcome: I(y - x) ~ ...",
    **dict.fromkeys(("lag", "lead", "diff", "l", "d"), "Make it a column of the data first."),
    "i": f"Write C(x) for a factor, or C(x, ref=-1). {_EVENT_STUDIES}",
    "sunab": _EVENT_STUDIES,
}
# The ways in which R, patsy and formulaic name a factor's reference level.
_REFERENCE_CALLS = ("Treatment", "contr.treatment")
_REFERENCE_KEYWORDS = ("ref", "reference", "base")
_TRUTH = {"TRUE": 1.0, "True": 1.0, "true": 1.0, "FALSE": 0.0, "False": 0.0, "false": 0.0}
_NOTHING = [Token("name", word) for word in ("NA", "NaN", "None", ".")]
_AS_PYTHON = {
    **{"^": "**", "%%": "%", "%/%": "//", "%in%": "in", "!": "not"},
    **{"&": "and", "&&": "and", "|": "or", "||": "or", "~": "not", "~=": "!="},
}
_WORD_OPERATORS = ("and", "or", "not", "in")
_OPERATORS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "//"},
    **{ast.Mod: "%", ast.Pow: "**", ast.USub: "negative", ast.UAdd: "as.numeric", ast.Not: "not"},
    **{ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="},
    **{ast.And: "and", ast.Or: "or"},
}
# Far below Python's recursion limit, and enough for the sum of as many columns.
_DEEPEST = 100
_LONGEST_SEQUENCE = 1000


@lru_cache(maxsize=256)
def parse_condition(text: str, field: str) -> Node:
    """Parse the text of a condition, such as `where`, into a checked tree."""
    return parse(tokenize(text, field), field)[0]


def parse(tokens: Sequence[Token], field: str, further: Collection[str] = ()) -> tuple[Node, str]:
    """Check an expression against the allow-list. Return its tree and its standard spelling.

    The caller allows, checks and evaluates any `further` functions. In their calls, a named
    argument such as by=c(g, t) or by=g:t is a call of "by=" on its items.
    """
    operands: list[Token] = []
    source = []
    for token in tokens:
        if token.kind == "operator" or (token.kind == "name" and token.text in _WORD_OPERATORS):
            source.append(_AS_PYTHON.get(token.text, token.text))
        else:
            source.append(f"_{len(operands)}")
            operands.append(token)
    # R's range 1:5 binds tightly, as an attribute does. No other dot reaches the parser.
    text = re.sub(r"(?<!- )(\b_\d+) : (_\d+)", r"\1.\2", " ".join(source))
    try:
        tree = ast.parse(text, mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        hint = "Check the brackets and operators, and put a name with spaces between backticks."
        if "=" in source:
            hint = "Write == to compare."
        refuse(field, f"Cannot read {quote(' '.join(map(spelt, tokens)))} in `{field}`. {hint}")
    node = _Checker(operands, field, further).node(tree, 0)
    return node, re.sub(r"_(\d+)", lambda m: spelt(operands[int(m[1])]), _unparse(tree))


def _unparse(tree: ast.expr) -> str:
    """Write Python's tree back as text, with the colon of a range restored."""
    return ast.unparse(tree).replace(".", ":")


class _Checker(NamedTuple):
    """Translates Python's syntax tree into our nodes, and refuses all that is not allowed.

    The tree holds placeholders _0, _1, ..., which stand for `operands`.
    """

    operands: list[Token]
    field: str
    further: Collection[str]

    def node(self, tree: ast.expr, depth: int) -> Node:
        """Translate one expression, which lies `depth` levels down."""
        if depth > _DEEPEST:
            refuse(
                self.field, f"`{self.field}` nests more than {_DEEPEST} operations. Simplify it."
            )
        depth += 1
        match tree:
            case ast.Name(id=placeholder):
                return self.operand(placeholder)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                inner = self.node(operand, depth)
                if isinstance(op, ast.USub) and isinstance(inner, Constant) and _is_number(inner):
                    return Constant(-float(inner.value), inner.exact and inner.exact.copy_negate())
                return Call(_OPERATORS[type(op)], (inner,))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return Call(_OPERATORS[type(op)], (self.node(left, depth), self.node(right, depth)))
            case ast.BoolOp(op=op, values=values):
                return Call(_OPERATORS[type(op)], tuple(self.node(v, depth) for v in values))
            case ast.Compare(left=left, ops=ops, comparators=rights):
                links = zip([left, *rights], ops, rights, strict=False)
                # A middle operand is used twice, so nested chains would double at every level.
                depth += 20 * (len(ops) > 1)
                return Call("and", tuple(self.comparison(*link, depth) for link in links))
            case ast.Call(func=ast.Name(id=placeholder)):
                return self.call(self.text(placeholder), tree, depth)
        refuse(
            self.field,
            f"`{self.field}` may hold only columns, constants, arithmetic, comparisons and these "
            f"functions: {', '.join(FUNCTIONS)}.",
        )

    def text(self, placeholder: str) -> str:
        """Return what the user wrote where a placeholder stands."""
        return self.operands[int(placeholder[1:])].text

    def operand(self, placeholder: str) -> Node:
        """Translate a placeholder into a column, a number or a text."""
        kind, text = self.operands[int(placeholder[1:])]
        if kind == "number":
            is_long = text.isdigit() and float(text) >= LARGEST_EXACT_INTEGER
            return Constant(float(text), Decimal(text) if is_long else None)
        if kind == "string":
            return Constant(text[1:-1])
        return Constant(_TRUTH[text]) if kind == "name" and text in _TRUTH else Name(text)

    def comparison(self, left: ast.expr, op: ast.cmpop, right: ast.expr, depth: int) -> Node:
        """Translate one comparison, or a test of membership with `in`."""
        subject = self.node(left, depth)
        if isinstance(right, ast.Name) and self.operands[int(right.id[1:])] in _NOTHING:
            refuse(self.field, "Nothing equals a missing value. Write is.na(x) or !is.na(x).")
        if not isinstance(op, ast.In | ast.NotIn):
            return Call(_OPERATORS[type(op)], (subject, self.node(right, depth)))
        members = (member for item in self.items(right) for member in self.members(item, depth))
        found = Call("in", (subject, *members))
        return found if isinstance(op, ast.In) else Call("not", (found,))

    def items(self, tree: ast.expr) -> list[ast.expr]:
        """List the members of [a, b], (a, b) or c(a, b). Anything else is a list of one."""
        match tree:
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return items
            case ast.Call(func=ast.Name(id=f), args=items, keywords=[]) if self.text(f) == "c":
                return items
        return [tree]

    def numbers(self, function: str, tree: ast.expr, depth: int) -> tuple[float, ...]:
        """Read an option of a basis, which must be one finite number or a list of them."""
        nodes: list[Node] = []
        for item in self.items(tree):
            nodes += self.sequence(item, depth) or [self.node(item, depth)]
        values = [node.value for node in nodes if isinstance(node, Constant)]
        numbers = tuple(v for v in values if isinstance(v, float) and math.isfinite(v))
        if len(numbers) < len(nodes):
            refuse(
                self.field,
                f"{function}() takes one regressor, and options that are plain numbers, TRUE or "
                "FALSE: poly(x, 2), bs(x, df=5), ns(x, knots=c(10, 20)).",
            )
        return numbers

    def sequence(self, tree: ast.expr, depth: int) -> list[Node]:
        """Spell out R's seq(from, to, by), seq(from, to, length.out=n) or from:to, if it is one."""
        match tree:
            case ast.Attribute(value=first, attr=last):
                given = [("from", self.node(first, depth + 1)), ("to", self.operand(last))]
            case ast.Call(func=ast.Name(id=f), args=args) if self.text(f) == "seq":
                keys = [self.text(each.arg) if each.arg else "" for each in tree.keywords]
                unnamed = [key for key in ("from", "to", "by") if key not in keys]
                unnamed += [""] * len(args)
                trees = [*(each.value for each in tree.keywords), *args]
                nodes = [self.node(each, depth + 1) for each in trees]
                given = list(zip(keys + unnamed, nodes, strict=False))
            case _:
                return []
        options = {
            "length.out" if key == "length" else key: node.value
            for key, node in given
            if isinstance(node, Constant) and isinstance(node.value, float)
        }
        values = _sequence(options) if len(options) == len(given) else []
        if not values:
            refuse(
                self.field,
                f"A sequence has 1 to {_LONGEST_SEQUENCE:,} plain numbers: seq(2, 8, by=2), "
                "seq(2, 8, length.out=4) or 2:8.",
            )
        return [Constant(value) for value in values]

    def members(self, tree: ast.expr, depth: int) -> list[Node]:
        """Read one item of the list after `in`. A range stays one, since it may be long."""
        spelt_out = self.sequence(tree, depth) if isinstance(tree, ast.Call) else []
        return spelt_out or [self.member(tree, depth)]

    def member(self, tree: ast.expr, depth: int) -> Node:
        """Translate one item after `in`: a constant, or a range a:b."""
        if isinstance(tree, ast.Attribute):
            ends = (self.node(tree.value, depth + 1), self.operand(tree.attr))
            if all(map(_is_number, ends)):
                return Call("range", ends)
        elif isinstance(member := self.node(tree, depth), Constant):
            return member
        refuse(self.field, "After `in`, list numbers or quoted text: x in (1, 2), g in ('a', 'b').")

    def call(self, written: str, tree: ast.Call, depth: int) -> Node:
        """Translate a function call, checking its name and arguments against the allow-list."""
        if written in self.further:
            unnamed = (self.node(argument, depth) for argument in tree.args)
            return Call(written, (*unnamed, *(self.named(each, depth) for each in tree.keywords)))
        name = written.removeprefix("np.")
        name = SYNONYMS.get(name, name)
        if name == "Q" and len(tree.args) == 1 and not tree.keywords:
            quoted = self.node(tree.args[0], depth)
            if isinstance(quoted, Constant) and isinstance(quoted.value, str):
                return Name(quoted.value)
        if name in BASES and tree.args:
            named = [
                (self.text(each.arg) if each.arg else "**", each.value) for each in tree.keywords
            ]
            pairs = [*(("", value) for value in tree.args[1:]), *named]
            options = (Option(key, self.numbers(name, value, depth)) for key, value in pairs)
            return Call(name, (self.node(tree.args[0], depth), *options))
        if name not in FUNCTIONS and self.further:
            advice = suggestion(written, [*self.further, *FUNCTIONS], "functions")
            refuse(self.field, f"There is no function {quote(written)}. {advice}")
        if name not in FUNCTIONS:
            advice = _ADVICE.get(name, f"The functions are {', '.join((*FUNCTIONS, *BASES))}.")
            refuse(self.field, f"The function {quote(written)} is not allowed. {advice}")
        fewest, most = FUNCTIONS[name]
        if name == "C" and tree.args and len(tree.args) + len(tree.keywords) == 2:
            extra = [*tree.args, *tree.keywords][1]
            return Call(name, (self.node(tree.args[0], depth), self.reference(extra, depth)))
        if tree.keywords or not fewest <= len(tree.args) <= most:
            number = fewest if fewest == most else f"{fewest} or {most}"
            refuse(
                self.field, f"{written}() takes {number} unnamed argument{'s' if most > 1 else ''}."
            )
        return Call(name, tuple(self.node(argument, depth) for argument in tree.args))

    def named(self, argument: ast.keyword, depth: int) -> Call:
        """Translate a named argument of one of the `further` functions into a call of "name="."""
        value = argument.value
        nodes: tuple[Node, ...]
        if isinstance(value, ast.Attribute):
            nodes = (self.node(value.value, depth), self.operand(value.attr))
        else:
            nodes = tuple(self.node(item, depth) for item in self.items(value))
        return Call(f"{self.text(argument.arg) if argument.arg else '**'}=", nodes)

    def reference(self, tree: ast.AST, depth: int) -> Constant:
        """Read the reference level in C(x, ...), as R, patsy or formulaic would write it."""
        match tree:
            case ast.keyword(arg=str(key), value=value) if self.text(key) in _REFERENCE_KEYWORDS:
                return self.reference(value, depth)
            case ast.Call(func=ast.Name(id=f), args=args, keywords=keywords):
                inner = [*args, *keywords]
                if self.text(f) in _REFERENCE_CALLS and len(inner) == 1:
                    return self.reference(inner[0], depth)
            case ast.expr() if isinstance(level := self.node(tree, depth), Constant):
                return level
        refuse(self.field, "A factor's only option is its reference level: C(x, ref='a').")


def _sequence(options: dict[str, float]) -> list[float]:
    """Return the values of R's seq() with these arguments, or none if they make no sequence."""
    if set(options) - {"by", "length.out"} != {"from", "to"} or len(options) > 3:
        return []
    start, span = options["from"], options["to"] - options["from"]
    if "length.out" in options:
        steps = options["length.out"] - 1
        by = span / steps if steps else 0.0
    else:
        by = options.get("by", math.copysign(1, span))
        # As in R, rounding does not lose the last value of seq(0.1, 0.3, 0.1).
        steps = span / by + 1e-10 if by else math.inf
    if not 0 <= steps < _LONGEST_SEQUENCE:
        return []
    return [float(f"{start + k * by:.15g}") for k in range(int(steps) + 1)]


def _is_number(node: Node) -> bool:
    """Whether a node is a numeric constant."""
    return isinstance(node, Constant) and isinstance(node.value, float)
