"""The columns of a formula's terms, coded and named as formulaic does it.

A categorical factor loses its reference level wherever an earlier term already spans what that
level would add.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache, reduce
from itertools import combinations, product, starmap
from math import prod
from typing import NamedTuple

import numpy as np

from quantinfer.engine.data.column import Labels
from quantinfer.engine.data.messages import quote
from quantinfer.engine.formula.expression import refuse
from quantinfer.engine.formula.terms import Term


class Part(NamedTuple):
    """A factor within a term: columns of numbers, or labels less the level `omitted`."""

    name: str
    values: np.ndarray | Labels
    omitted: int | None = None

    @property
    def width(self) -> int:
        """The number of columns."""
        if not isinstance(self.values, Labels):
            return prod(self.values.shape[1:])
        return max(len(self.values.names) - (self.omitted is not None), 1)

    def names(self) -> list[str]:
        """Name each column: x, poly(x, 2)[1] or C(g)[T.b]."""
        if not isinstance(self.values, Labels):
            several = self.values.ndim == 2
            return [f"{self.name}[{k + 1}]" for k in range(self.width)] if several else [self.name]
        mark, levels = "" if self.omitted is None else "T.", self.values.names
        # A factor with one level keeps an empty column, which is then reported as not identified.
        return [f"{self.name}[{mark}{levels[code]}]" for code in self._codes()] or [self.name]

    def columns(self, rows: slice) -> list[np.ndarray]:
        """Return some rows of each column: the numbers, or a dummy for each level that is kept."""
        if not isinstance(self.values, Labels):
            return list(np.atleast_2d(self.values[rows].T))
        codes = self.values.codes[rows]
        return [codes == code for code in self._codes() or [-1]]

    def _codes(self) -> list[int]:
        """List the levels that have a dummy."""
        assert isinstance(self.values, Labels)
        return [code for code in range(len(self.values.names)) if code != self.omitted]


class Block(NamedTuple):
    """The design's columns for one term: all products of its parts'. No parts make the
    intercept.
    """

    parts: tuple[Part, ...]

    @property
    def width(self) -> int:
        """The number of columns."""
        return prod(part.width for part in self.parts)

    @property
    def is_categorical(self) -> bool:
        """Whether any of the factors is coded by dummies."""
        return any(isinstance(part.values, Labels) for part in self.parts)

    @property
    def spans_constant(self) -> bool:
        """Whether the columns sum to one: the intercept, or dummies with no level left out."""
        return all(isinstance(p.values, Labels) and p.omitted is None for p in self.parts)

    def names(self) -> list[str]:
        """Name each column, as in x:C(g)[T.b]."""
        # The first factor varies fastest, as in R.
        choices = product(*[part.names() for part in reversed(self.parts)])
        return [":".join(choice[::-1]) or "Intercept" for choice in choices]

    def columns(self, rows: slice) -> Iterator[np.ndarray | float]:
        """Yield some rows of each column, in the order of `names`."""
        choices = product(*[part.columns(rows) for part in reversed(self.parts)])
        for index, choice in enumerate(choices):
            if len(choice) < 2:
                yield choice[0] if choice else 1.0
                continue
            with np.errstate(over="ignore", invalid="ignore"):
                values = reduce(np.multiply, reversed(choice))
            if not np.isfinite(values).all():
                refuse("formula", f"{quote(self.names()[index])} overflows. Rescale its factors.")
            yield values


def code_terms(
    terms: Sequence[Term],
    numbers: Mapping[str, np.ndarray],
    categories: Mapping[str, tuple[Labels, int]],
    has_constant: bool,
) -> list[Block]:
    """Return the blocks of design columns for a formula's terms, in order.

    `numbers` holds the values of numeric factors, and `categories` the labels and the reference
    level of the others.
    """

    def part(name: str, reduced: bool) -> Part:
        """Return a factor's part of a term. If `reduced`, it loses its reference level."""
        if name in numbers:
            return Part(name, numbers[name])
        labels, reference = categories[name]
        return Part(name, labels, reference if reduced else None)

    names = tuple(tuple(factor.name for factor in term) for term in terms)
    layout = _layout(names, frozenset(categories), has_constant)
    return [Block(tuple(starmap(part, block))) for block in layout]


@lru_cache(maxsize=256)
def _layout(
    terms: tuple[tuple[str, ...], ...], categories: frozenset[str], has_constant: bool
) -> list[list[tuple[str, bool]]]:
    """List each block's factors, and whether each loses its reference level."""
    spanned: set[frozenset[str]] = {frozenset()} if has_constant else set()
    blocks = []
    for names in terms:
        numeric = frozenset(names) - categories
        categorical = [name for name in names if name in categories]
        # A term spans one piece for each subset of its categorical factors, each in reduced form.
        pieces = [
            subset
            for size in range(len(categorical) + 1)
            for subset in combinations(categorical, size)
            if numeric.union(subset) not in spanned
        ]
        spanned.update(numeric.union(subset) for subset in pieces)
        for reduced in _merge([dict.fromkeys(subset, True) for subset in pieces]):
            present = [name for name in names if name in numeric or name in reduced]
            blocks.append([(name, reduced.get(name, False)) for name in present])
    return blocks


def _merge(pieces: list[dict[str, bool]]) -> list[dict[str, bool]]:
    """Simplify a term's coding: join a piece with the same piece times a reduced factor.

    A piece maps factors to whether each loses its reference level. The two together span the piece
    times that factor in full.
    """
    merged: list[dict[str, bool]] = []
    for piece in sorted(pieces, key=len):
        for other in merged:
            extra = [name for name in piece if name not in other]
            if len(extra) == 1 and piece == {**other, extra[0]: True}:
                merged.remove(other)
                merged = _merge([*merged, {**piece, extra[0]: False}])
                break
        else:
            merged.append(piece)
    return merged
