"""Numbers as they are printed in tables and sentences."""

import math
from collections.abc import Callable, Iterable
from itertools import count

SIGNIFICANT_DIGITS = 3
# Beyond these, fixed notation is a row of zeros.
_MOST_DECIMALS = 7
_LARGEST_FIXED = 1e10

Printer = Callable[[float | None], str]


def aligned(values: Iterable[float | None]) -> Printer:
    """Return a printer with one number of decimals, chosen so that a typical value reads well."""
    sizes = sorted(abs(value) for value in values if value)
    # What is this far below the largest value is rounding noise around zero.
    sizes = [size for size in sizes if size > 1e-12 * sizes[-1]] or [1.0]
    typical = sizes[(len(sizes) - 1) // 2]
    decimals = max(0, SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(typical)))
    if decimals > _MOST_DECIMALS or typical >= _LARGEST_FIXED:
        return fixed(SIGNIFICANT_DIGITS - 1, "e")
    return fixed(decimals)


def fixed(decimals: int, notation: str = "f") -> Printer:
    return lambda value: "" if value is None else format(value, f"z.{decimals}{notation}")


def single(value: float | None) -> str:
    return aligned([value])(value)


def p_value(p: float | None, alpha: float) -> str:
    """Print a p-value with as many digits as keep it on its own side of `alpha`."""
    if p is None:
        return ""
    if p == 0:
        # Only a normal or t tail underflows; a resampling p-value is never zero.
        return "<1e-300"
    kind, fewest = ("f", 3) if p >= 0.001 else ("g", 2)
    texts = (f"{p:.{digits}{kind}}" for digits in count(fewest))
    return next(text for text in texts if (float(text) <= alpha) == (p <= alpha))


def p_is(p: float, alpha: float) -> str:
    return f"p = {p_value(p, alpha)}".replace("= <", "< ")


def percent(share: float) -> str:
    return f"{100 * share:.10g}%"


def quantile(tau: float | None) -> str:
    return "" if tau is None else f"{tau:.6g}"


def interval(
    lower: float | None, upper: float | None, show: Printer, unbounded: bool = False
) -> str:
    """Print an interval. An end that is missing beside one that is not is unbounded."""
    if lower is None and upper is None and not unbounded:
        return ""
    left = "(-∞" if lower is None else f"[{show(lower)}"
    right = "∞)" if upper is None else f"{show(upper)}]"
    return f"{left}, {right}"
