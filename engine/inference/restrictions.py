"""A spec's linear hypothesis R(τ) β(τ) = r(τ): as arrays, and in the words of a reported test."""

import re
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.measures import measure_words
from quantinfer.api_schemas.results import HypothesisTest, Notice
from quantinfer.api_schemas.specs.restrictions import ALL_SLOPES, PooledSpec, Restriction
from quantinfer.engine.data.messages import quote
from quantinfer.engine.formula import Design
from quantinfer.engine.formula.equations import AtQuantile, parse_equations
from quantinfer.engine.formula.spellings import terms_named
from quantinfer.engine.inference.pvalues import Decision

_Weight = TypeVar("_Weight")
RELATIONS = {"two_sided": "=", "greater": "<=", "less": ">="}
_ACROSS = (
    "For a contrast across quantiles, write a restriction such as [q90]d - [q10]d, or set "
    "`across_quantiles` beside the weights."
)
_SHAPES = {
    "constant_effect": "is the same",
    "location_scale": "is a shift plus a multiple of the intercept",
    "exogeneity": "is the same without instruments",
}


class LinearHypothesis(NamedTuple):
    """R(τ) β(τ) = r(τ), with h restrictions on p terms at T quantiles.

    If the restrictions are `across` quantiles, only the sums over τ of the two sides are equal.
    """

    matrix: np.ndarray  # (T, h, p)
    values: np.ndarray  # (T, h)
    names: list[str]  # each restriction's left side, such as "small - regaide"
    across: bool = False

    @property
    def tested(self) -> list[int]:
        """The positions of the terms that have a weight in any restriction."""
        return np.flatnonzero(self.matrix.any(axis=(0, 1))).tolist()

    def contrasts(self, terms: Sequence[str]) -> "LinearHypothesis":
        """Keep the restrictions that have a value at each quantile, and are not simply a term."""
        rows = [row for row, name in enumerate(self.names) if not (self.across or name in terms)]
        names = [self.names[row] for row in rows]
        return LinearHypothesis(self.matrix[:, rows], self.values[:, rows], names)

    def together_and_alone(self) -> list[slice]:
        """Select all the restrictions, and then each alone if there are several."""
        count = len(self.names)
        return [slice(None), *(slice(row, row + 1) for row in range(count) if count > 1)]

    def applied(self, coefficients: np.ndarray, span: slice = slice(None)) -> np.ndarray:
        """Return R β of coefficients (..., T, p), which are those of a `span` of the quantiles."""
        return np.einsum("thp,...tp->...th", self.matrix[span], coefficients)

    def as_tested(self, values: np.ndarray) -> np.ndarray:
        """Sum values (..., T, h) of R(τ) β(τ) into (..., 1, h), if they are across quantiles."""
        return values.sum(axis=-2, keepdims=True) if self.across else values

    def beside(self, coefficients: np.ndarray, span: slice = slice(None)) -> np.ndarray:
        """Append R β to the coefficients."""
        return np.concatenate([coefficients, self.applied(coefficients, span)], axis=-1)


def per_quantile(value: float | Sequence[float], n_quantiles: int, field: str) -> np.ndarray:
    """Return one number for each quantile, from one in all or one each."""
    values = np.array(value, dtype=float, ndmin=1)
    if values.size not in (1, n_quantiles):
        message = (
            f"{field} has {values.size} values for {n_quantiles} quantiles. "
            "Give one number, or one for each quantile."
        )
        raise InputError("invalid_spec", message, field)
    return values if values.size == n_quantiles else values.repeat(n_quantiles)


def hypothesis_of(spec: PooledSpec, design: Design) -> LinearHypothesis:
    """Return the spec's hypothesis, on the reported terms."""
    # Columns have no common direction or size, so any other test stays with a basis's first.
    whole_basis = spec.alternative == "two_sided" and spec.null == 0
    found = resolve_restrictions(
        design, spec.quantiles, spec.restrictions, spec.target, spec.null, whole_basis
    )
    if found.across and spec.hypothesis != "no_effect":
        message = f"A contrast across quantiles is one number, so it has no {spec.hypothesis}."
        raise InputError("invalid_spec", message, "hypothesis")
    if found.across and not getattr(spec, "recenter", True):
        message = "A contrast across quantiles is tested with recentred draws; leave recenter out."
        raise InputError("invalid_spec", message, "recenter")
    notices = [] if found.across else _warn_of_signs(found)
    design.warnings.extend(notice for notice in notices if notice not in design.warnings)
    return found._replace(matrix=found.matrix[:, :, : design.n_reported])


def _warn_of_signs(hypothesis: LinearHypothesis) -> list[Notice]:
    """Warn of weights that change sign with the quantile, which look like a difference."""
    matrix = hypothesis.matrix
    if not ((matrix.min(axis=0) < 0) & (matrix.max(axis=0) > 0)).any():
        return []
    message = (
        "A weight changes its sign between quantiles, but each quantile is still estimated and "
        f"tested apart, so no difference between them is. {_ACROSS}"
    )
    return [Notice(code="weights_by_quantile", message=message)]


def lone_target(spec: PooledSpec, hypothesis: LinearHypothesis) -> str | None:
    """Return the term under test, unless there are restrictions or several terms."""
    alone = spec.restrictions is None and len(hypothesis.names) == 1
    return hypothesis.names[0] if alone else None


def resolve_restrictions(
    design: Design,
    quantiles: Sequence[float],
    restrictions: Sequence[Restriction | str] | None,
    target: str | None,
    null: float | Sequence[float],
    whole_basis: bool = True,
) -> LinearHypothesis:
    """Return R and r for the `restrictions`, or if there are none for `target` = `null`."""
    rows: list[_Row] = []
    if restrictions is None:
        values = per_quantile(null, len(quantiles), "null")
        rows = [
            _Row({column: np.ones(1)}, values) for column in _targets(design, target, whole_basis)
        ]
    elif target is not None:
        message = "restrictions take the place of target. Give one or the other."
        raise InputError("invalid_spec", message, "target")
    for place, given in enumerate(restrictions or ()):
        field = f"restrictions.{place}"
        if isinstance(given, str):
            rows += _from_text(design, given, quantiles, field)
        else:
            rows.append(_from_weights(design, given, len(quantiles), field))
        if len({row.across for row in rows}) > 1:
            message = (
                "Some restrictions are across quantiles and some at each quantile. Test the two "
                "kinds in separate jobs."
            )
            raise InputError("invalid_restriction", message, field)
        if len(rows) > design.n_reported * (len(quantiles) if rows[0].across else 1):
            message = "There are more restrictions than terms, so some follow from the others."
            raise InputError("redundant_restrictions", message, "restrictions")

    matrix = np.zeros((len(quantiles), len(rows), len(design.terms)))
    values, names = np.empty(matrix.shape[:2]), []
    for place, row in enumerate(rows):
        values[:, place] = row.values
        for column, weights in row.weights.items():
            matrix[:, place, column] = weights
        name = (
            _name_across(row, design.terms, quantiles) if row.across else _name(row, design.terms)
        )
        plain = sum(weights.any() for weights in row.weights.values()) == 1
        # Weights that vary over the quantiles are not spelt out, and a column can be called a - b.
        taken = name in names or (name in design.terms and not plain)
        names.append(f"{name} ({place + 1})" if taken else name)
    if rows[0].across:
        _check_rank(np.hstack(list(matrix))[None], None)
    elif restrictions is not None:
        _check_rank(matrix, quantiles)
    return LinearHypothesis(matrix, values, names, rows[0].across)


class _Row(NamedTuple):
    """One restriction. Each array has one number, or one for each quantile."""

    weights: dict[int, np.ndarray]
    values: np.ndarray
    across: bool = False


def _targets(design: Design, target: str | None, whole_basis: bool) -> list[int]:
    """Return the columns that `target` names, by default that of the first term after the
    intercept.
    """
    if target is not None and re.match(r"\[[qp]\d", target) and target not in design.written_terms:
        message = "`target` names a term. Give a contrast across quantiles in `restrictions`."
        raise InputError("unknown_term", message, "target")
    if target is not None:
        return _columns(design, target, "target")
    if whole_basis and (columns := design.first_basis()):
        return [design.term_index(term, "target") for term in columns]
    # With an intercept alone, the sample quantiles are all there is to test.
    return [design.target_index("Intercept" if design.written_terms == ["Intercept"] else None)]


def _columns(design: Design, name: str, field: str) -> list[int]:
    """Return the columns that a name stands for: a term, all the levels of a factor, or all the
    slopes.
    """
    if name == ALL_SLOPES and name not in design.written_terms:
        slopes = [j for j in range(design.n_reported) if design.terms[j] != "Intercept"]
        if not slopes:
            message = "The formula has no slope to test. Add a regressor, or name a `target`."
            raise InputError("no_target", message, "formula")
        return slopes
    found = terms_named(name, design.written_terms)
    one_factor = len({re.sub(r"\[.*?\](?=:|$)", "", term) for term in found}) == 1
    return [design.term_index(term, field) for term in (found if one_factor else [name])]


def _from_text(design: Design, text: str, quantiles: Sequence[float], field: str) -> list[_Row]:
    """Read a text, such as "a - b = 1", as one or more restrictions."""
    if text in design.written_terms:
        return [_Row({design.term_index(text, field): np.ones(1)}, np.zeros(1))]
    rows = []
    for written, value in parse_equations(text, field):
        weights = {name: weight for name, weight in written.items() if isinstance(name, str)}
        if len(weights) < len(written):
            rows.append(_from_percentiles(design, written, value, quantiles, field))
            continue
        if len(weights) == 1:
            ((name, weight),) = weights.items()
            each = [{column: np.array([weight])} for column in _columns(design, name, field)]
        else:
            each = [{}]
            for name, weight in _without_references(design, weights).items():
                column = design.term_index(name, field)
                each[0][column] = each[0].get(column, np.zeros(1)) + weight
        rows += [_Row(own, np.array([value])) for own in each]
    return rows


def _from_percentiles(
    design: Design,
    written: dict[str | AtQuantile, float],
    value: float,
    quantiles: Sequence[float],
    field: str,
) -> _Row:
    """Read an equation in coefficients at named quantiles, such as [q90]d - [q10]d = 0."""
    terms: dict[str, np.ndarray] = {}
    for name, weight in written.items():
        if isinstance(name, str):
            message = f"Give {quote(name)} a percentile too, as in [q90]d - [q10]d."
            raise InputError("invalid_restriction", message, field)
        at = np.isclose(quantiles, name.quantile, rtol=0, atol=1e-12)
        if not at.any():
            message = (
                f"The restriction needs the quantile {name.quantile:g}, which the job does not "
                "estimate. Add it to `quantiles`."
            )
            raise InputError("invalid_restriction", message, field)
        terms[name.term] = terms.get(name.term, 0.0) + weight * at
    weights: dict[int, np.ndarray] = {}
    for term, own in _without_references(design, terms).items():
        column = design.term_index(term, field)
        weights[column] = weights.get(column, 0.0) + own
    return _across(weights, value, len(quantiles))


def _across(weights: dict[int, np.ndarray], value: float, n_quantiles: int) -> _Row:
    """Return a restriction across quantiles, whose whole value stands at the first."""
    return _Row(weights, np.pad([value], (0, n_quantiles - 1)), across=True)


def _from_weights(design: Design, given: Restriction, n_quantiles: int, field: str) -> _Row:
    """Read a restriction that is given as terms' weights, which may vary by quantile."""
    weights: dict[int, np.ndarray] = {}
    for term, weight in _without_references(design, given.terms).items():
        column = design.term_index(term, f"{field}.terms")
        own = per_quantile(weight, n_quantiles, f"{field}.terms.{term}")
        weights[column] = weights.get(column, 0.0) + own
    if given.across_quantiles:
        if isinstance(given.null, list):
            message = "A contrast across quantiles is one number, so give it one null."
            raise InputError("invalid_spec", message, f"{field}.null")
        return _across(dict(sorted(weights.items())), given.null, n_quantiles)
    values = per_quantile(given.null, n_quantiles, f"{field}.null")
    return _Row(dict(sorted(weights.items())), values)


def _without_references(design: Design, weights: dict[str, _Weight]) -> dict[str, _Weight]:
    """Leave out reference levels, whose coefficients are zero, unless there is nothing else."""
    kept = {name: weight for name, weight in weights.items() if not design.is_reference(name)}
    return kept or weights


def _check_rank(matrix: np.ndarray, quantiles: Sequence[float] | None) -> None:
    """Refuse restrictions that are linearly dependent at some quantile, or with none across all."""
    # Equilibrated, so that the units of the terms and of the weights do not decide the rank.
    for axis in (1, 2):
        size = np.abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / np.where(size > 0, size, 1.0)
    deficient = np.flatnonzero(np.linalg.matrix_rank(matrix) < matrix.shape[1])
    if deficient.size:
        message = "A restriction has only zero weights or follows from the others. Remove it."
        if quantiles is not None:
            message = f"At quantile {quantiles[deficient[0]]:g}, a{message[1:]}"
            if np.ptp(matrix, axis=0).any():
                message += f" {_ACROSS}"
        raise InputError("redundant_restrictions", message, "restrictions")


def _name(row: _Row, terms: Sequence[str]) -> str:
    """Write a restriction's left side, such as "small - 2 aide"."""
    pieces = []
    for column, weights in row.weights.items():
        weight = weights[0]
        if np.count_nonzero(weights != weight):
            pieces.append(f"+ w(τ) {terms[column]}")
        elif weight:
            pieces.append(_signed(weight, terms[column]))
    return " ".join(pieces).removeprefix("+ ")


def _name_across(row: _Row, terms: Sequence[str], quantiles: Sequence[float]) -> str:
    """Write a contrast across quantiles, from the highest down: "[q90]d - [q10]d"."""
    pieces = [
        _signed(weights[index], f"[q{100 * quantiles[index]:.10g}]{terms[column]}")
        for index in np.argsort(quantiles)[::-1]
        for column, weights in row.weights.items()
        if weights[index]
    ]
    return " ".join(pieces).removeprefix("+ ")


def _signed(weight: float, name: str) -> str:
    """Write one piece of a sum: "+ aide", or "- 2 aide"."""
    factor = "" if abs(weight) == 1 else f"{abs(weight):g} "
    return f"{'+' if weight > 0 else '-'} {factor}{name}"


def linear_test(
    spec: PooledSpec,
    hypothesis: LinearHypothesis,
    name: str,
    index: int | None,
    statistic: float | None,
    decision: Decision,
) -> HypothesisTest:
    """Return a test as results report it, at the quantile `index` or, if None, at all of them."""
    values, names = hypothesis.values, hypothesis.names
    quantile = None if index is None else spec.quantiles[index]
    nulls = (values if index is None else values[index : index + 1]).T.tolist()
    shape = _SHAPES.get(spec.hypothesis)
    claims = []
    for left, null in zip(names, nulls, strict=True):
        varying = len(set(null)) > 1
        if shape is not None:
            claims.append(f"{left}{(' less its null' if varying else '')} {shape}")
        else:
            right = "its null" if varying else f"{null[0]:g}"
            claims.append(f"{left} {RELATIONS[spec.alternative]} {right}")
    where = "every quantile" if quantile is None else f"quantile {quantile:g}"
    return HypothesisTest(
        hypothesis=f"{' and '.join(claims)} at {where}",
        statistic=statistic,
        **decision._asdict(),
        name=name,
        alternative=spec.alternative,
        term=names[0] if len(names) == 1 else None,
        quantile=quantile,
    )


def across_test(
    spec: PooledSpec,
    hypothesis: LinearHypothesis,
    rows: slice,
    name: str,
    statistic: float,
    decision: Decision,
) -> HypothesisTest:
    """Return the test of some `rows` of a hypothesis across quantiles, as results report it."""
    names, nulls = hypothesis.names[rows], hypothesis.values.sum(axis=0)[rows].tolist()
    relation = RELATIONS[spec.alternative]
    claims = (f"{left} {relation} {null:g}" for left, null in zip(names, nulls, strict=True))
    return HypothesisTest(
        hypothesis=" and ".join(claims),
        statistic=statistic,
        **decision._asdict(),
        name=name,
        alternative=spec.alternative,
        term=names[0] if len(names) == 1 else None,
    )


def measure_test(
    spec: PooledSpec, term: str, measure: str, statistic: float, decision: Decision
) -> HypothesisTest:
    """Return the test that a term has no effect on a measure, as results report it."""
    return HypothesisTest(
        hypothesis=f"{term} {RELATIONS[spec.alternative]} 0 for the {measure_words(measure)}",
        statistic=statistic,
        **decision._asdict(),
        name="measure",
        alternative=spec.alternative,
        term=term,
        measure=measure,
    )


def no_variance(names: list[str]) -> InputError:
    """Return the error for restrictions that have no variance at any quantile."""
    message = (
        f"The estimate of {', '.join(names)} has no variance, or a singular one, at every "
        "quantile, so it cannot be tested. The outcome is probably tied there (mostly zeros, "
        "say): choose quantiles at which it varies."
    )
    return InputError("zero_variance", message, "quantiles")
