"""A result as HTML: the self-contained report, and the shorter view for notebooks."""

import base64
import json
import re
from collections.abc import Iterator
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from quantinfer.api_schemas.advice import Advice
from quantinfer.api_schemas.results import Result
from quantinfer.reports import advice_tables, estimators, predictions, reading, tables
from quantinfer.reports.grid import Grid, spans
from quantinfer.reports.presentation import Presentation
from quantinfer.reports.verdict import caveat, facts, verdict

# The report needs nothing but itself, and may run nothing.
CONTENT_SECURITY_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_CAPTIONS = {
    "size_adjusted_power": "Power at the critical p-value that gives each test its nominal size.",
    "p_values": "How often each test rejects at each nominal level.",
    "size_power": "Each test's power against its true size, as the nominal level varies.",
    "coefficients": "The estimate, with the intervals and bands that the method gives.",
    "decomposition": "The gap, and its split into composition and structure, with uniform bands.",
    "covariates": "Each covariate's part of the two effects.",
    "event_study": "The effects by event time. Those before adoption should be near zero.",
    "predictions": "The outcome's predicted quantiles.",
    "clusters": "The estimates that the test compares.",
    "distribution": "The statistic under resampling, beside the one observed.",
    "distribution_functions": "The two distribution functions and their difference, with bands.",
    "power": "Rejection rates, within 1.96 standard errors of the simulation.",
    "size": "Where the null hypothesis holds, these rates are the size of the test. "
    "Bars span 1.96 standard errors of the simulation.",
}


@cache
def environment() -> Environment:
    made = Environment(
        loader=PackageLoader("quantinfer.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    made.filters |= {"spans": spans, "with_code": with_code}
    return made


def with_code(message: str) -> Markup:
    """Set the fields that a message names as code. Other backticks belong to a formula."""
    return Markup(re.sub(r"`([a-z_]+)`", r"<code>\1</code>", str(escape(message))))


def table_view(grid: Grid, *, whole_page: bool) -> str:
    template = environment().get_template("table.html")
    return template.render(grid=grid, whole_page=whole_page, policy=CONTENT_SECURITY_POLICY)


def notebook_view(result: Result) -> str:
    return environment().get_template("notebook.html").render(_summary(result))


def report(result: Result) -> str:
    return (
        environment()
        .get_template("report.html")
        .render(
            _summary(result),
            policy=CONTENT_SECURITY_POLICY,
            figures=list(_figures(result)),
            further_grids=tables.further_grids(result),
            citations=reading.citations(result),
            spec=_one_field_a_line(result.provenance.spec),
            provenance=result.provenance,
        )
    )


def advice_view(advice: Advice, *, styled: bool) -> str:
    template = environment().get_template("advice.html")
    return template.render(
        advice=advice,
        facts=advice_tables.facts(advice),
        grids=advice_tables.grids(advice),
        styled=styled,
    )


def _summary(result: Result) -> dict[str, object]:
    return {
        "title": estimators.title(result),
        "verdict": verdict(result),
        "facts": facts(result),
        "warnings": result.warnings,
        "grids": tables.main_grids(result),
    }


def figure_list(result: Result) -> list[tuple[str, list[str] | None, str]]:
    """List the report's figures: each one's kind, its terms unless the usual ones, and caption."""
    # Matplotlib takes half a second to import, and the notebook view does not need it.
    from quantinfer.reports import figures

    wanted: list[tuple[str, list[str] | None, str]] = [
        (kind, None, _CAPTIONS[kind]) for kind in figures.kinds(result)
    ]
    shown = reading.chosen_terms(result, None)
    others = [term for term in reading.all_terms(result) if term not in shown]
    if others and result.family is None:
        wanted.append(("coefficients", others, "The other terms of the model."))
    return wanted


def _figures(result: Result) -> Iterator[dict[str, object]]:
    from quantinfer.reports import figures

    for kind, terms, caption in figure_list(result):
        options = Presentation.of({"terms": terms})
        encoded = base64.b64encode(figures.render([result], "svg", kind, options)).decode()
        caution = caveat(result) if kind == "distribution" else ""
        caution = predictions.setting(result) if kind == "predictions" else caution
        source = f"data:image/svg+xml;base64,{encoded}"
        yield {"source": source, "caption": f"{caption} {caution}".rstrip()}


def _one_field_a_line(spec: dict[str, object]) -> str:
    lines = (f'  "{name}": {json.dumps(value, ensure_ascii=False)}' for name, value in spec.items())
    return "{\n" + ",\n".join(lines) + "\n}"
