"""The columns of a formula's terms, coded and named as formulaic does it.

A categorical factor loses its reference level wherever an earlier term already spans what that
level would add.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, product
from math import prod
from typing import NamedTuple

import numpy as np

from quantinfer.engine.data.column import Labels
from quantinfer.engine.data.formula import Term


class Part(NamedTuple):
    """A factor within a term: numbers, or labels less the level with the code `omitted`."""

    name: str
    values: np.ndarray | Labels
    omitted: int | None = None

    @property
    def width(self) -> int:
        if not isinstance(self.values, Labels):
            return 1
        return max(len(self.values.names) - (self.omitted is not None), 1)

    def choices(self) -> list[tuple[str, int | None]]:
        """The name of each column, with the code of its level."""
        if not isinstance(self.values, Labels):
            return [(self.name, None)]
        mark = "" if self.omitted is None else "T."
        levels = [(f"{self.name}[{mark}{n}]", code) for code, n in enumerate(self.values.names)]
        # A factor with one level keeps an empty column, which is then reported as not identified.
        return [level for level in levels if level[1] != self.omitted] or [(self.name, -1)]


class Block(NamedTuple):
    """The products of the columns of some parts. No parts make the intercept."""

    parts: tuple[Part, ...]

    @property
    def width(self) -> int:
        return prod(part.width for part in self.parts)

    @property
    def is_categorical(self) -> bool:
        return any(isinstance(part.values, Labels) for part in self.parts)

    @property
    def spans_constant(self) -> bool:
        return all(isinstance(p.values, Labels) and p.omitted is None for p in self.parts)

    def columns(self) -> Iterator[tuple[str, np.ndarray | float]]:
        # The first factor varies fastest, as in R.
        for choice in product(*(part.choices() for part in reversed(self.parts))):
            values: np.ndarray | float = 1.0
            for part, (_, code) in zip(self.parts, reversed(choice), strict=True):
                factor = part.values
                values = values * (factor.codes == code if isinstance(factor, Labels) else factor)
            yield ":".join(name for name, _ in reversed(choice)) or "Intercept", values


def code_terms(
    terms: Sequence[Term],
    numbers: Mapping[str, np.ndarray],
    categories: Mapping[str, tuple[Labels, int]],
    has_constant: bool,
) -> list[Block]:
    """Code terms in order. `categories` holds each factor's labels and reference level."""
    spanned: set[frozenset[str]] = {frozenset()} if has_constant else set()
    blocks = []
    for term in terms:
        names = [factor.name for factor in term]
        numeric = frozenset(name for name in names if name in numbers)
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
            parts = [
                Part(name, numbers[name])
                if name in numeric
                else Part(name, categories[name][0], categories[name][1] if reduced[name] else None)
                for name in names
                if name in numeric or name in reduced
            ]
            blocks.append(Block(tuple(parts)))
    return blocks


def _merge(pieces: list[dict[str, bool]]) -> list[dict[str, bool]]:
    """Join a piece and the same piece times a reduced factor into one with that factor in full."""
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
