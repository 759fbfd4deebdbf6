"""Counts what a program that XLA has compiled for a GPU does, from the text of its HLO."""

import math
import re
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*\{$")
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%(\S+) = (.+?) ([a-z][\w-]*)\((.*?)\)(,.*)?$")
_ARRAY = re.compile(r"\b(pred|[a-z]+\d+)\[([\d,]*)\]")
# These launch nothing, and within a fusion they only choose which element is read.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}
_INDEXING = _FREE | {"broadcast", "reshape", "slice", "transpose", "concatenate", "pad", "iota"}


class Launch(NamedTuple):
    name: str
    trips: int
    bytes: int  # of its operands and results, whole
    operations: int  # of arithmetic on one number, other than in float64
    double_operations: int


class Counts(NamedTuple):
    """A wait is a loop whose end the host must ask about. Such a loop counts as one trip."""

    launches: list[Launch]
    waits: int
    sorts: int
    scatters: int


class _Instruction(NamedTuple):
    name: str
    result: str
    operation: str
    operands: list[str]  # their types
    attributes: str

    def called(self, attribute: str) -> str:
        return re.findall(rf"{attribute}=%([\w.-]+)", self.attributes)[0]


def count(text: str) -> Counts:
    computations = _parse(text)

    @cache
    def arithmetic(name: str) -> tuple[int, int]:
        """Count an operation for each element of each result, or of a reduction's operand."""
        totals = [0, 0]
        for one in computations[name]:
            if one.operation == "fusion":
                single, double = arithmetic(one.called("calls"))
            elif one.operation in ("reduce", "reduce-window"):
                elements = _elements(one.operands[0])
                single, double = (elements * each for each in arithmetic(one.called("to_apply")))
            else:
                elements = 0 if one.operation in _INDEXING else _elements(one.result)
                is_double = one.operation != "select" and "f64" in "".join(one.operands)
                single, double = (0, elements) if is_double else (elements, 0)
            totals = [totals[0] + single, totals[1] + double]
        return totals[0], totals[1]

    def launches(name: str, trips: int) -> Iterator[Launch]:
        for one in computations[name]:
            if one.operation == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', one.attributes)
                yield from launches(one.called("body"), trips * int(known[1] if known else 1))
            elif one.operation == "call":
                yield from launches(one.called("to_apply"), trips)
            elif one.operation not in _FREE:
                size = sum(map(_bytes, [one.result, *one.operands]))
                done = arithmetic(one.called("calls")) if one.operation == "fusion" else (0, 0)
                if "gemm" in one.attributes or "matmul" in one.attributes:
                    # For (a, b) @ (b, c), the three sizes multiply to the square of a·b·c.
                    sizes = map(_elements, [one.result, *one.operands[:2]])
                    done = 0, 2 * math.isqrt(math.prod(sizes))
                yield Launch(one.name, trips, size, *done)

    every = [one for instructions in computations.values() for one in instructions]
    loops = [one for one in every if one.operation in ("while", "conditional")]
    return Counts(
        list(launches("ENTRY", 1)),
        waits=sum("known_trip_count" not in one.attributes for one in loops),
        sorts=sum(one.operation in ("sort", "topk") or "Sort" in one.attributes for one in every),
        scatters=sum(one.operation == "scatter" for one in every),
    )


def _parse(text: str) -> dict[str, list[_Instruction]]:
    computations: dict[str, list[_Instruction]] = {}
    types: dict[str, str] = {}
    for line in text.splitlines():
        if header := _COMPUTATION.match(line):
            current = computations["ENTRY" if header[1] else header[2]] = []
        elif found := _INSTRUCTION.match(line):
            name, result, operation, operands, attributes = found.groups("")
            types[name] = result
            given = [types[operand] for operand in re.findall(r"%([\w.-]+)", operands)]
            current.append(_Instruction(name, result, operation, given, attributes))
    return computations


def _size(dimensions: str) -> int:
    return math.prod(int(length) for length in dimensions.split(",") if length)


def _elements(types: str) -> int:
    """Return the number of elements of an array, or of the first in a tuple."""
    return _size(_ARRAY.findall(types)[0][1])


def _bytes(types: str) -> int:
    widths = ((int(re.sub(r"\D", "", kind) or 8), size) for kind, size in _ARRAY.findall(types))
    return sum(bits * _size(dimensions) // 8 for bits, dimensions in widths)
