"""The terms bs(), ns() and poly(): several columns of one regressor, in the bases that R gives.

A basis takes some numbers from the data, its knots or its recurrence, and a recipe keeps them.
SciPy's splines and formulaic are slow to import, and so are loaded by the terms that need them.
"""

from typing import Any, NamedTuple, NoReturn

import numpy as np

from quantinfer.engine.formula.expression import BASES, Call, Node, refuse

_HIGHEST_DEGREE, _MOST_COLUMNS = 10, 100
_SYNONYMS = {"Boundary.knots": "boundary", "include_intercept": "intercept"}
# In the order in which R takes them when they have no names.
_OPTIONS = {
    "bs": ("df", "knots", "degree", "intercept", "boundary"),
    "ns": ("df", "knots", "intercept", "boundary"),
    "poly": ("degree", "raw"),
}
# A default knot that ties put on the boundary goes this share of the way to the next knot.
_INWARD = 1 / 8


class SmoothBasis(NamedTuple):
    """The options of one bs(), ns() or poly() term, which has `width` columns.

    `knots` are the inner ones, if they were given.
    """

    function: str
    width: int
    degree: int
    knots: tuple[float, ...] | None = None
    boundary: tuple[float, ...] | None = None
    intercept: bool = False
    raw: bool = False

    @property
    def n_inner(self) -> int:
        """The number of inner knots that gives a spline `width` columns."""
        return self.width - self.intercept - (self.degree if self.function == "bs" else 1)

    def learn(self, values: np.ndarray) -> tuple[float, ...]:
        """Return what the basis takes from the data: a spline's knots, or a polynomial's
        recurrence.

        Sorting keeps them free of the order of the rows.
        """
        x = np.sort(values[np.isfinite(values)])
        if self.raw:
            return ()
        needed = 1 + (self.degree if self.function == "poly" else 1)
        if (distinct := np.count_nonzero(np.diff(x)) + bool(x.size)) < needed:
            self._refuse(f"needs {needed} different values here, and has {distinct}.")
        if self.function != "poly":
            return self._knots(x)
        state: dict[str, Any] = {}
        _orthogonal(x, self.degree, state)
        return tuple(
            float(v) for name in ("alpha", "norms2") for _, v in sorted(state[name].items())
        )

    def accepts(self, constants: tuple[float, ...]) -> bool:
        """Whether `learn` could have returned these constants, which may come from a
        saved result.
        """
        if self.function == "poly":
            sized = len(constants) == (0 if self.raw else 2 * self.degree + 1)
            return sized and all(norm > 0 for norm in constants[self.degree :])
        if len(constants) != self.n_inner + 2:
            return False
        gaps = np.diff(constants)
        return bool((gaps >= 0).all() and gaps[0] > 0 and gaps[-1] > 0)

    def columns(self, values: np.ndarray, constants: tuple[float, ...]) -> np.ndarray:
        """Evaluate the basis at `values`: (n, width), NaN where the regressor is missing."""
        x = np.where(np.isfinite(values), values, np.nan)
        if self.function != "poly":
            return self._splines(x, constants)
        if self.raw:
            return x[:, None] ** np.arange(1, self.degree + 1)
        alpha, norms = (dict(enumerate(part)) for part in np.split(constants, [self.degree]))
        return _orthogonal(x, self.degree, {"alpha": alpha, "norms2": norms})

    def _knots(self, x: np.ndarray) -> tuple[float, ...]:
        """Return the boundary knots with the inner ones between, by default at quantiles of sorted
        x.
        """
        low, high = self.boundary or (x[0], x[-1])
        inner, within = np.array(self.knots or ()), x[(x >= low) & (x <= high)]
        if not within.size:
            self._refuse("has no data between its boundary knots.")
        if self.knots is None and self.n_inner:
            inner = np.quantile(within, np.linspace(0, 1, self.n_inner + 2)[1:-1])
            if not ((inner > low) & (inner < high)).any():
                self._refuse("has so many tied values that no knot falls between. Give knots.")
            inner[inner == low] += _INWARD * (inner[inner > low].min() - low)
            inner[inner == high] -= _INWARD * (high - inner[inner < high].max())
        knots = tuple(map(float, (low, *inner, high)))
        if not self.accepts(knots):
            self._refuse(f"needs knots that lie strictly between {low:g} and {high:g}.")
        return knots

    def _splines(self, x: np.ndarray, knots: tuple[float, ...]) -> np.ndarray:
        """Evaluate the B-splines or natural cubic splines with these knots at x, (n, width)."""
        from scipy.interpolate import BSpline

        ends = np.array([knots[0], knots[-1]])
        padded = np.pad(knots, self.degree, mode="edge")
        chosen = np.eye(len(knots) + self.degree - 1)[:, int(not self.intercept) :]
        splines = BSpline(padded, chosen, self.degree)
        if self.function == "bs":
            return np.asarray(splines(x))
        # The combinations with no curvature at either end, continued as straight lines.
        flat = np.linalg.qr(splines(ends, 2).T + 0.0, mode="complete").Q[:, 2:]
        natural, nearest = BSpline(padded, chosen @ flat, 3), np.clip(x, *ends)
        return np.asarray(natural(nearest) + (x - nearest)[:, None] * natural(nearest, 1))

    def _refuse(self, problem: str) -> NoReturn:
        refuse("formula", f"{self.function}() {problem}")


def basis_of(node: Node) -> SmoothBasis | None:
    """Return the checked options of a bs(), ns() or poly() call, or None for any other node."""
    if not (isinstance(node, Call) and node.function in BASES):
        return None
    name, given = node.function, _options(node)
    degree = _whole(name, given, "degree", 1 if name == "poly" else 3, 1, _HIGHEST_DEGREE)
    raw, intercept = (bool(_whole(name, given, flag, 0, 0, 1)) for flag in ("raw", "intercept"))
    if name == "poly":
        return SmoothBasis(name, degree, degree, raw=raw)
    knots, boundary = (
        tuple(sorted(given[k])) if k in given else None for k in ("knots", "boundary")
    )
    if boundary is not None and len(boundary) != 2:
        refuse("formula", f"{name}() takes two boundary knots: Boundary.knots=c(0, 100).")
    if knots is not None and "df" in given:
        refuse("formula", f"Give {name}() either df or knots. The one decides the other.")
    fewest = intercept + (degree if name == "bs" else 1)
    width = _whole(name, given, "df", fewest + len(knots or ()), fewest, _MOST_COLUMNS)
    return SmoothBasis(name, width, degree, knots, boundary, intercept)


def _options(call: Call) -> dict[str, tuple[float, ...]]:
    """Map the arguments after a basis's regressor to their names, as R matches them."""
    allowed = _OPTIONS[call.function]
    given: dict[str, tuple[float, ...]] = {}
    for position, (written, values) in enumerate(call.arguments[1:]):
        key = _SYNONYMS.get(written, written) or "".join(allowed[position : position + 1])
        if key not in allowed or key in given:
            listed = ", ".join(allowed).replace("boundary", "Boundary.knots")
            refuse("formula", f"{call.function}() takes one regressor, and each once: {listed}.")
        given[key] = values
    return given


def _whole(
    name: str, given: dict[str, tuple[float, ...]], key: str, default: int, low: int, high: int
) -> int:
    """Return the option `key` of the basis `name`, refusing all but an integer from low to high."""
    values = given.get(key, (default,))
    if len(values) != 1 or values[0] not in range(low, high + 1):
        allowed = "TRUE or FALSE" if high == 1 else f"a whole number from {low} to {high}"
        refuse("formula", f"In {name}(), {key} is {allowed}.")
    return int(values[0])


def _orthogonal(x: np.ndarray, degree: int, state: dict[str, Any]) -> np.ndarray:
    """Evaluate R's orthogonal polynomials. `state` holds their recurrence, or is filled with it."""
    from formulaic.transforms import poly

    return np.asarray(poly(x, degree, _state=state))
