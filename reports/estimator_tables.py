"""The printed tables of an estimator's own details."""

from quantinfer.api_schemas.results import Result
from quantinfer.reports import estimators, labels, numbers, reading
from quantinfer.reports.grid import Grid

WEAK_SET = "weak_instrument_set"


def main_grids(result: Result) -> list[Grid]:
    return _filled([_weak_instruments(result), _overlap(result), _rows_used(result)])


def further_grids(result: Result) -> list[Grid]:
    return _filled([_roots(result), _scales(result), _densities(result)])


def _filled(grids: list[Grid | None]) -> list[Grid]:
    return [grid.without_empty_columns() for grid in grids if grid and grid.rows]


def _weak_instruments(result: Result) -> Grid | None:
    """Tabulate the confidence sets and tests that allow for weak instruments."""
    details, alpha = estimators.details(result), reading.alpha(result)
    if details.first_stage is None:
        return None
    term, stretches = details.first_stage.term, details.weak_instrument_set
    tests = {test.quantile: test for test in reading.robust_tests(result)}
    if stretches is None and not tests:
        return None
    show, rows = _printer(result), []
    for tau in sorted(result.quantiles):
        own = (each for each in stretches or () if each.quantile == tau)
        parts = " ∪ ".join(numbers.interval(each.lower, each.upper, show, True) for each in own)
        found = [each.estimate for each in details.roots or () if each.quantile == tau]
        test = tests.get(tau)
        rows.append(
            [
                numbers.quantile(tau),
                "" if stretches is None else parts or "empty",
                test.hypothesis.rpartition(" at quantile")[0] if test else "",
                numbers.p_value(test.p_value, alpha) if test else "",
                str(len(found)) if estimators.is_undetermined(result) else "",
            ]
        )
    notes = []
    if stretches:
        notes.append("Each set holds at its own quantile, however weak the instruments.")
    if tests:
        notes.append(f"So does each test ({reading.ROBUST_TEST}).")
    if any(row[1] == "empty" for row in rows):
        notes.append(
            "An empty set means that the instruments reject every effect, and so the model."
        )
    header = ["Quantile", f"{numbers.percent(1 - alpha)} set", "Null", "p-value", "Roots"]
    title = f"Allowing for weak instruments: {labels.if_labelled(result).get(term, term)}"
    return Grid(WEAK_SET, title, header, rows, 1, " ".join(notes))


def _printer(result: Result) -> numbers.Printer:
    """Print effects as the endogenous term's estimates are printed, if it has any."""
    details = estimators.details(result)
    curve = reading.curve(result, details.first_stage.term) if details.first_stage else []
    if any(row.estimate is not None for row in curve):
        return reading.printer(curve)
    stretches = details.weak_instrument_set or ()
    return numbers.aligned(end for each in stretches for end in (each.lower, each.upper))


def _roots(result: Result) -> Grid | None:
    if (roots := estimators.details(result).roots) is None:
        return None
    show = _printer(result)
    rows = [
        [
            numbers.quantile(tau),
            "; ".join(show(each.estimate) for each in roots if each.quantile == tau) or "none",
        ]
        for tau in sorted(result.quantiles)
    ]
    title = "Effects at which the instruments' coefficient is zero"
    return Grid("roots", title, ["Quantile", "Roots"], rows, 2)


def _overlap(result: Result) -> Grid:
    """Tabulate each arm's propensity scores and effective sample size."""
    rows = [
        [
            arm.arm,
            f"{arm.rows:,}",
            f"{arm.trimmed:,}" if result.provenance.spec["trim"] else "",
            f"{arm.effective_rows:,.0f}",
            f"{arm.lowest_score:.3g}",
            f"{arm.highest_score:.3g}",
        ]
        for arm in estimators.details(result).overlap or ()
    ]
    header = ["Arm", "Rows", "Trimmed", "Effective rows", "Lowest propensity", "Highest"]
    note = "Effective rows are the effective sample size of the weights, (sum)² / (sum of squares)."
    return Grid("overlap", "Overlap of the arms", header, rows, 1, note)


def _rows_used(result: Result) -> Grid:
    """Tabulate the rows on which censored quantile regression was fitted, by quantile."""
    used = sorted(estimators.details(result).rows_used or (), key=lambda each: each.quantile)
    total = result.n_obs or 1
    rows = [[numbers.quantile(r.quantile), f"{r.rows:,}", f"{r.rows / total:.1%}"] for r in used]
    title = "Rows whose quantile is clear of the censoring"
    return Grid("rows_used", title, ["Quantile", "Rows used", "Share"], rows)


def _scales(result: Result) -> Grid:
    slopes, words = estimators.details(result).scale_coefficients or {}, labels.if_labelled(result)
    rows = [[words.get(term, term), numbers.single(slope)] for term, slope in slopes.items()]
    note = "A term with a positive coefficient spreads the outcome out."
    return Grid("scale_coefficients", "Coefficients of the scale", ["Term", "Scale"], rows, 1, note)


def _densities(result: Result) -> Grid:
    found = sorted(estimators.details(result).densities or (), key=lambda each: each.quantile)
    value, density = (numbers.aligned(row[name] for row in found) for name in ("value", "density"))
    rows = [[numbers.quantile(r.quantile), value(r.value), density(r.density)] for r in found]
    title = "Unconditional quantiles of the outcome, and its density there"
    return Grid("densities", title, ["Quantile", "Value", "Density"], rows)
