"""Tables with one row of numbers for each program.

Each array that crosses to or from the device costs as much as several small fits, so all of a
program's fields cross together.
"""

import math
from functools import cache, lru_cache
from typing import Any, TypeVar

Fields = TypeVar("Fields", bound=tuple[Any, ...])


@cache
def width(shapes: tuple[tuple[int, ...], ...]) -> int:
    return sum(map(math.prod, shapes))


@lru_cache(typed=True)
def columns(shapes: Fields) -> Fields:
    """Return the slice of a row that each field takes."""
    slices, first = [], 0
    for shape in shapes:
        slices.append(slice(first, first := first + math.prod(shape)))
    return type(shapes)(*slices)  # type: ignore[arg-type]


def unpack(transposed: Any, shapes: Fields) -> Fields:
    """Cut a transposed table into its fields, with the program on their last axis."""
    count = transposed.shape[1]
    pairs = zip(columns(shapes), shapes, strict=True)
    return type(shapes)(*(transposed[part].reshape(*shape, count) for part, shape in pairs))
