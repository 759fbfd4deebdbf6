"""The printed tables of a result."""

from collections.abc import Callable, Sequence

from quantinfer.api_schemas.estimator_traits import traits_of
from quantinfer.api_schemas.results import Estimate, Result
from quantinfer.api_schemas.study import StudyDetails
from quantinfer.reports import (
    decompositions,
    distribution_functions,
    estimator_tables,
    estimators,
    event_studies,
    family_tables,
    labels,
    numbers,
    predictions,
    reading,
    study_tables,
)
from quantinfer.reports.grid import Grid
from quantinfer.reports.reading import Place

# More columns than this, or more characters in them, do not fit across a page.
_QUANTILES_ACROSS, _FIGURES_ACROSS = 9, 81
Terms = Sequence[str] | str | None


def main_grids(result: Result, terms: Terms = None) -> list[Grid]:
    """Return the tables of a summary."""
    if isinstance(result.details, StudyDetails):
        return study_tables.main_grids(result.details)
    if result.family is not None:
        return family_tables.main_grids(result, reading.chosen_terms(result, terms), _across)
    grids = [_estimates(result, reading.chosen_terms(result, terms)), _tests(result)]
    grids[1:1] = distribution_functions.grids(result) + event_studies.event_time_grids(
        result, _across
    )
    grids += estimator_tables.main_grids(result)
    if len(reading.all_terms(result)) > 1:
        grids += _coefficients(result, reading.all_terms(result))
    grids += _goodness_of_fit(result)
    grids += predictions.grids(result, whole=False)
    return [grid for grid in grids if grid.rows]


def further_grids(result: Result) -> list[Grid]:
    """Return the tables that a summary leaves out."""
    if isinstance(result.details, StudyDetails):
        return study_tables.further_grids(result.details)
    grids = _clusters(result) + _uncorrected(result) + decompositions.grids(result)
    grids += event_studies.cohort_grids(result, _across)
    return grids + estimator_tables.further_grids(result)


def select_grids(result: Result, table: str | None, terms: Terms = None) -> list[Grid]:
    """Return the table of that name, which may come in several blocks, or else the main tables."""
    if table is None:
        return main_grids(result, terms)
    if table == "coefficients" and result.family is not None:
        chosen_terms = reading.chosen_terms(result, terms or reading.all_terms(result))
        return family_tables.estimate_grids(result, table, chosen_terms, _across)
    if table == "coefficients" and result.estimates:
        return _coefficients(
            result, reading.chosen_terms(result, terms or reading.all_terms(result))
        )
    if table == predictions.NAME and result.predictions:
        return predictions.grids(result, whole=True)
    grids = main_grids(result, terms) + further_grids(result)
    if chosen := [grid for grid in grids if grid.name == table]:
        return chosen
    raise reading.unknown("table", table, list(dict.fromkeys(grid.name for grid in grids)))


def _estimates(result: Result, terms: list[str]) -> Grid:
    rows, words, show = [], labels.if_labelled(result), reading.printers(result)
    for term in terms:
        curve = reading.term_rows(result, term)
        # Beside a curve's other bands and its own interval, a band without ends is unbounded.
        banded = any({row.band_lower, row.band_upper} != {None} for row in curve)
        rows += [
            [
                words[term] if len(terms) > 1 else "",
                reading.place_name(reading.place(row)),
                show(row)(row.estimate),
                show(row)(row.std_error),
                numbers.interval(row.ci_lower, row.ci_upper, show(row), row.unbounded),
                numbers.interval(
                    row.band_lower,
                    row.band_upper,
                    show(row),
                    banded and row.measure is None and _has_interval(row),
                ),
            ]
            for row in curve
        ]
    level = numbers.percent(1 - reading.alpha(result))
    header = ["Term", "Quantile", "Estimate", "Std. error", f"{level} interval", f"{level} band"]
    notes = []
    if reading.about(result).averages_clusters:
        notes.append("Estimates are means of the clusters' own estimates.")
    if any(row[-1] for row in rows):
        notes.append(
            "An interval holds at its own quantile; the band holds at all of them at once."
        )
        if joint := result.provenance.spec.get("joint_band"):
            notes.append(f"The bands of {', '.join(joint)} hold together.")
    notes += _blanks(result, terms)
    title = f"Estimates for {words[terms[0]]}" if len(terms) == 1 else "Estimates"
    if event_studies.contents(result):
        title = f"Overall {title[0].lower()}{title[1:]}"
    return Grid("estimates", title, header, rows, 1, " ".join(notes)).without_empty_columns()


def _blanks(result: Result, terms: list[str]) -> list[str]:
    blank = any(row.estimate is None and row.term in terms for row in result.estimates)
    return [estimators.BLANKS] if blank and estimators.phrase(result) else []


def _has_interval(row: Estimate) -> bool:
    return row.unbounded or {row.ci_lower, row.ci_upper} != {None}


def _tests(result: Result) -> Grid:
    alpha, tests = reading.alpha(result), reading.requested_tests(result)
    header = [
        "Null hypothesis",
        "Test",
        "Statistic",
        "Critical",
        "p-value",
        "Unadjusted p",
        "Reject",
    ]
    # Procedures differ in the scale of their statistics.
    printers = {
        name: numbers.aligned(
            value
            for test in tests
            if test.name == name
            for value in (test.statistic, test.critical_value)
        )
        for name in {test.name for test in tests}
    }
    rows = [
        [
            test.hypothesis,
            test.name,
            printers[test.name](test.statistic),
            printers[test.name](test.critical_value),
            numbers.p_value(test.p_value, alpha),
            numbers.p_value(test.unadjusted_p_value, alpha),
            "yes" if test.reject else "no",
        ]
        for test in tests
    ]
    title = f"Tests at the {numbers.percent(alpha)} level"
    return Grid("tests", title, header, rows, 2).without_empty_columns()


def _across(
    name: str,
    title: str,
    heads: list[str],
    quantiles: Sequence[Place],
    rows: Callable[[Sequence[Place]], list[list[str]]],
    note: str = "",
) -> list[Grid]:
    """Lay quantiles out across the page, in as many blocks as they need."""
    widest = max(len(cell) for row in rows(quantiles) for cell in row[len(heads) :])
    across = min(_QUANTILES_ACROSS, max(1, _FIGURES_ACROSS // (widest + 1)))
    grids = []
    for start in range(0, len(quantiles), across):
        block = quantiles[start : start + across]
        header = heads + [reading.place_name(tau) or "Estimate" for tau in block]
        heading = title + (" by quantile" if block[0] else "") + (", continued" if start else "")
        grids.append(Grid(name, heading, header, rows(block), len(heads), note))
    return grids


def _coefficients(result: Result, terms: list[str]) -> list[Grid]:
    """Lay the estimates out as journals do: a term to a row, its standard errors beneath."""
    curves = {
        term: {reading.place(row): row for row in reading.term_rows(result, term)} for term in terms
    }
    # A contrast across quantiles belongs to none of the columns.
    curves = {term: curve for term, curve in curves.items() if None not in curve} or curves
    words, show = labels.if_labelled(result), reading.printers(result)
    has_errors = any(row.std_error is not None for row in result.estimates)

    def rows(block: Sequence[Place]) -> list[list[str]]:
        lines = []
        for term, curve in curves.items():
            shown = [curve.get(tau) for tau in block]
            estimates = (show(row)(row.estimate) if row else "" for row in shown)
            lines.append([words[term], *estimates])
            if has_errors:
                errors = (show(row)(row.std_error) if row else "" for row in shown)
                lines.append(["", *(error and f"({error})" for error in errors)])
        return lines

    notes = (["Standard errors are in parentheses."] if has_errors else []) + _blanks(result, terms)
    if traits_of(estimators.name(result)).reweights_arms and "Intercept" in terms:
        notes.append("The intercept is the quantile without treatment.")
    taus = reading.places(row for curve in curves.values() for row in curve.values())
    title = "Effects" if decompositions.contents(result) else "Coefficients"
    return _across("coefficients", title, ["Term"], taus, rows, " ".join(notes))


def _goodness_of_fit(result: Result) -> list[Grid]:
    if not (shares := reading.pseudo_r_squared(result)):
        return []

    def rows(block: Sequence[Place]) -> list[list[str]]:
        return [["Pseudo R²", *(numbers.fixed(3)(v) for tau, v in shares.items() if tau in block)]]

    return _across("pseudo_r_squared", "Goodness of fit", ["Quantile"], list(shares), rows)


def _uncorrected(result: Result) -> list[Grid]:
    if not (curves := estimators.details(result).uncorrected):
        return []
    words = labels.if_labelled(result)

    def rows(block: Sequence[Place]) -> list[list[str]]:
        places = [k for tau in block for k, own in enumerate(result.quantiles) if own == tau]
        lines = []
        for term, curve in curves.items():
            show = reading.printer(reading.curve(result, term))
            lines.append([words.get(term, term), *(show(curve[k]) for k in places)])
        return lines

    title = "Coefficients before the jackknife"
    return _across("uncorrected", title, ["Term"], sorted(result.quantiles), rows)


def _clusters(result: Result) -> list[Grid]:
    curves = reading.cluster_curves(result)
    if not curves:
        return []
    show = numbers.aligned(value for curve in curves for value in curve.estimates.values())
    sided = any(curve.treated is not None for curve in curves)

    def rows(block: Sequence[Place]) -> list[list[str]]:
        return [
            [curve.name]
            + (["yes" if curve.treated else "no"] if sided else [])
            + [show(curve.estimates.get(tau)) for tau in block if not isinstance(tau, str)]
            for curve in curves
        ]

    heads = ["Cluster"] + (["Treated"] if sided else [])
    return _across("clusters", "Each cluster's estimate", heads, list(curves[0].estimates), rows)
