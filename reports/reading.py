"""What tables, sentences and figures all need to look up in a result."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from pydantic import BaseModel

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.measures import measure_title
from quantinfer.api_schemas.predictions import Prediction
from quantinfer.api_schemas.results import Estimate, HypothesisTest, Result
from quantinfer.api_schemas.specs import SPECS
from quantinfer.api_schemas.specs.base import About
from quantinfer.api_schemas.specs.decomposition import EFFECTS, DecompositionDetails
from quantinfer.api_schemas.specs.estimators import EstimatorDetails
from quantinfer.api_schemas.specs.event_study import EventStudyDetails
from quantinfer.api_schemas.study import Rejection, StudyDetails
from quantinfer.reports import families, numbers

Row = dict[str, Any]
# A quantile, a measure, or None for an estimate that has neither.
Place = float | str | None
ROBUST_TEST = "weak_instrument_wald"
_TERMS_LISTED = 20


class ClusterCurve(NamedTuple):
    """The estimates of one cluster, or of one pair of clusters, by ascending quantile."""

    name: str
    treated: bool | None
    estimates: dict[float | None, float | None]


def about(result: Result) -> About:
    return SPECS[result.method].about


def citations(result: Result) -> list[str]:
    cited = SPECS[result.method].citations(result.details | result.provenance.spec)
    return cited + families.citations(result)


def alpha(result: Result) -> float:
    return float(result.provenance.spec["alpha"])


def is_by_ranks(result: Result) -> bool:
    return result.details.get("standard_errors") == "rank"


def requested_tests(result: Result) -> list[HypothesisTest]:
    return [test for test in result.tests if test.name != ROBUST_TEST]


def robust_tests(result: Result) -> list[HypothesisTest]:
    """Return the tests that repeat the requested ones in a way that allows for weak instruments."""
    return [test for test in result.tests if test.name == ROBUST_TEST]


def all_terms(result: Result) -> list[str]:
    return list(dict.fromkeys(row.term for row in result.estimates))


def chosen_terms(result: Result, asked: Sequence[str] | str | None) -> list[str]:
    """Return the terms asked for; by default the target, or the restrictions."""
    known = all_terms(result)
    if not asked:
        each_details = (
            [m.details for m in result.family.members] if result.family else [result.details]
        )
        tested = {
            name
            for own in each_details
            for name in (own.get("target"), *own.get("restrictions", []))
        }
        if not tested - {None} <= set(known):
            # An older result has no rows for its restrictions.
            given = result.provenance.spec.get("restrictions", [])
            tested = {term for each in given if isinstance(each, dict) for term in each["terms"]}
        if isinstance(result.details, DecompositionDetails):
            tested = set(EFFECTS)
        return [term for term in known if term in tested or is_relative(term)] or known
    return named_terms(asked, known)


def named_terms(asked: Sequence[str] | str, known: list[str]) -> list[str]:
    """Find terms as a formula spells them. A factor's name stands for all its levels."""
    found = []
    for name in [asked] if isinstance(asked, str) else asked:
        if not (fitting := matching_terms(name, known)):
            listed = ", ".join(known[:_TERMS_LISTED]) or "none"
            message = f"The result has no term {name}; it has {listed}."
            raise InputError("unknown_term", message, "term")
        found += fitting
    return list(dict.fromkeys(found))


def matching_terms(name: str, known: list[str]) -> list[str]:
    if name in known:
        return [name]
    # The package of formulas imports NumPy, which a client does not otherwise need.
    from quantinfer.engine.formula.spellings import terms_named

    return terms_named(name, known)


def curve(result: Result, term: str) -> list[Estimate]:
    """Return a term's estimates by ascending quantile."""
    return [row for row in term_rows(result, term) if row.measure is None]


def term_rows(result: Result, term: str) -> list[Estimate]:
    """Return a term's estimates by ascending quantile, and then those of its measures.

    In an event study they are those of the overall effect.
    """
    rows = (row for row in result.estimates if row.term == term and row.event_time is None)
    return sorted(rows, key=lambda row: place_order(place(row)))


def place(row: Estimate) -> Place:
    """Return what an estimate is of: its measure, its quantile, or None for an overall one."""
    return row.measure or row.quantile


def place_order(at: Place) -> float:
    """Sort an overall estimate first, then the quantiles, and then the measures as they come."""
    return 1.0 if isinstance(at, str) else at or 0.0


def places(rows: Iterable[Estimate]) -> list[Place]:
    """List the distinct quantiles and measures of some estimates, in the order of a table."""
    return sorted(dict.fromkeys(map(place, rows)), key=place_order)


def place_name(at: Place) -> str:
    return measure_title(at) if isinstance(at, str) else numbers.quantile(at)


def scale_of(result: Result, row: Estimate) -> tuple[str, str | None]:
    """Return what the estimates that share their decimals have in common.

    That is the term, but a decomposition's terms add up, and an event study's are of one policy. A
    variance and a Gini coefficient are not in the units of the quantiles.
    """
    scale = row.term
    if isinstance(result.details, EventStudyDetails):
        scale = "relative" if is_relative(row.term) else ""
    elif result.method == "decomposition" and not is_relative(row.term):
        scale = ""
    return scale, row.measure if row.measure in ("variance", "gini") else None


def printers(result: Result) -> Callable[[Estimate], numbers.Printer]:
    """Return what gives each of a result's estimates its printer."""
    alike: dict[tuple[str, str | None], list[Estimate]] = {}
    for row in result.estimates:
        alike.setdefault(scale_of(result, row), []).append(row)
    found = {scale: printer(rows) for scale, rows in alike.items()}
    return lambda row: found[scale_of(result, row)]


def is_relative(term: str) -> bool:
    """Whether a term is an effect over the control or reference group's quantile."""
    return term.endswith((" / control", " / reference"))


def pseudo_r_squared(result: Result) -> dict[float, float | None]:
    """Return the pseudo R² by ascending quantile, or nothing if the result has none."""
    if not (shares := result.details.get("pseudo_r_squared")):
        return {}
    return dict(sorted(zip(result.quantiles, shares, strict=True)))


def printer(rows: Sequence[Estimate]) -> numbers.Printer:
    """Return a printer with the decimals that a term's standard errors need."""
    errors = [row.std_error for row in rows if row.std_error]
    return numbers.aligned(errors or [row.estimate for row in rows])


def compared_terms(results: Sequence[Result], asked: Sequence[str]) -> list[str]:
    """Return the terms asked for, or else all that any result has, with the intercept last."""
    for k, result in enumerate(results, 1):
        if not result.estimates:
            message = f"Result ({k}), of {result.method}, has no estimates to set beside others."
            raise InputError("invalid_result", message)
    known = list(dict.fromkeys(term for result in results for term in all_terms(result)))
    return named_terms(asked, known) or sorted(known, key=lambda term: term == "Intercept")


def compared_rows(
    results: Sequence[Result], terms: Sequence[str], quantiles: Sequence[float] | None
) -> list[list[Estimate]]:
    """Return each result's estimates of some terms. One that has no quantile is always kept."""
    # Quantiles that print alike, as 0.3 and 0.1 + 0.2 do, are the same.
    rows = [
        [
            row.model_copy(update={"quantile": row.quantile and round(row.quantile, 12)})
            for term in terms
            for row in term_rows(result, term)
        ]
        for result in results
    ]
    if quantiles is None:
        return rows
    known = sorted({row.quantile for own in rows for row in own if row.quantile})
    wanted = {round(tau, 12) for tau in quantiles}
    if absent := wanted.difference(known):
        listed = ", ".join(map(numbers.quantile, known)) or "none"
        message = f"No result has the quantile {min(absent):g}; they have {listed}."
        raise InputError("unknown_quantile", message, "quantiles")
    return [[row for row in own if row.quantile in {*wanted, None}] for own in rows]


def outcome(result: Result) -> str:
    return families.key_of(result)[0] or _outline(result.provenance.spec.get("formula"))[0]


def fixed_effects(result: Result) -> list[str]:
    return _outline(result.provenance.spec.get("formula"))[1]


@lru_cache(maxsize=64)
def _outline(formula: str | None) -> tuple[str, list[str]]:
    if formula is None:
        return "", []
    from quantinfer.engine.formula.outcomes import each_formula
    from quantinfer.engine.formula.terms import outline

    left, effects = outline(each_formula(formula)[0])
    return left.name, [":".join(factor.name for factor in term) for term in effects]


def cluster_curves(result: Result) -> list[ClusterCurve]:
    curves: dict[tuple[str, str | None], ClusterCurve] = {}
    for row in sorted(result.details.clusters or [], key=lambda row: row.quantile or 0):
        key = cluster, control = row.cluster, row.control
        if key not in curves:
            name = cluster if control is None else f"{cluster} against {control}"
            curves[key] = ClusterCurve(name, row.treated, {})
        curves[key].estimates[row.quantile] = row.estimate
    return list(curves.values())


def records(result: Result) -> dict[str, list[Row]]:
    """Return every tidy table of the result by its name, the main one first."""
    tables = {
        "estimates": _with_same_columns([row.model_dump() for row in result.estimates], Estimate),
        "tests": _with_same_columns([test.model_dump() for test in result.tests], HypothesisTest),
    }
    if result.family is not None:
        tables |= families.records(result)
    if result.predictions:
        tables["predictions"] = list(map(_tidy, result.predictions))
    if shares := pseudo_r_squared(result):
        tables["pseudo_r_squared"] = [
            {"quantile": tau, "pseudo_r_squared": share} for tau, share in shares.items()
        ]
    if isinstance(study := result.details, StudyDetails):
        main = "rejections" if study.rejections else "accuracy" if study.accuracy else "cells"
        tables = {main: study[main]}
    if isinstance(result.details, EstimatorDetails):
        tables |= _estimator_records(result.details, result.quantiles)
    return tables | {
        name: rows
        for name, rows in result.details.items()
        if isinstance(rows, list) and rows and isinstance(rows[0], dict)
    }


def _with_same_columns(rows: list[Row], model: type[BaseModel]) -> list[Row]:
    """Give every row the optional fields that any has, such as `measure`, in the model's order."""
    present = {name for row in rows for name in row}
    blank = dict.fromkeys(name for name in model.model_fields if name in present)
    return [blank | row for row in rows]


def _estimator_records(details: EstimatorDetails, quantiles: list[float]) -> dict[str, list[Row]]:
    """Make rows of what is kept by term. That there is no root, or no set, is a table too."""
    tables = {name: details[name] for name in ("roots", "weak_instrument_set") if name in details}
    if slopes := details.scale_coefficients:
        tables["scale_coefficients"] = [{"term": k, "estimate": v} for k, v in slopes.items()]
    if curves := details.uncorrected:
        tables["uncorrected"] = [
            {"term": term, "quantile": tau, "estimate": estimate}
            for term, curve in curves.items()
            for tau, estimate in zip(quantiles, curve, strict=True)
        ]
    return tables


def _tidy(prediction: Prediction) -> Row:
    """Give each column of the point its own, as at_NAME if the name is taken."""
    own = prediction.model_dump(exclude={"at"})
    names = {name: f"at_{name}" if name in own else name for name in prediction.at}
    return {names[name]: value for name, value in prediction.at.items()} | own


def table_of_records(result: Result, name: str | None) -> list[Row]:
    tables = records(result)
    if name is not None and name not in tables:
        raise unknown("table", name, list(tables))
    return tables[name or next(iter(tables))]


def unknown(kind: str, name: str, known: Sequence[str]) -> InputError:
    remedy = f"choose from {', '.join(known)}" if known else f"it has no {kind}s at all"
    return InputError(f"unknown_{kind}", f"This result has no {kind} {name}; {remedy}.", kind)


def setting(row: Row, names: Sequence[str]) -> str:
    """Describe a simulation's cell by some of its parameters."""
    return ", ".join(f"{name} = {parameter(row[name])}" for name in names)


def parameter(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def primary_rejections(study: StudyDetails) -> list[Rejection]:
    """Return a simulation's rejection rates of each method's first test."""
    return [row for row in study.rejections if row.primary]
