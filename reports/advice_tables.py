"""Advice, laid out for reading."""

from quantinfer.api_schemas.advice import Advice, MethodAdvice
from quantinfer.reports import grid
from quantinfer.reports.formats import warning_text


def facts(advice: Advice) -> list[tuple[str, str]]:
    listed = [("Observations", f"{advice.n_obs:,}")]
    if sizes := advice.cluster_sizes:
        listed += [
            ("Clusters", f"{advice.n_clusters:,}"),
            (
                "Rows per cluster",
                f"{sizes.smallest:,} to {sizes.largest:,}, median {sizes.median:,g}",
            ),
            ("Largest cluster", f"{sizes.largest_share:.1%} of the rows"),
            ("Effective clusters", f"{sizes.effective_clusters:,.1f}"),
        ]
    if advice.n_control:
        listed.append(("Treated and control", f"{advice.n_treated:,} and {advice.n_control:,}"))
    return listed


def methods(advice: Advice) -> grid.Grid:
    rows = [
        [each.method, _standing(advice, each), _smallest(each), each.reason]
        for each in advice.methods
    ]
    return grid.Grid("methods", "Methods", ["Method", "Suits", "Smallest p", "Why"], rows, 4)


def _standing(advice: Advice, each: MethodAdvice) -> str:
    return "best" if each.method == advice.recommended else "yes" if each.suits else "no"


def _smallest(each: MethodAdvice) -> str:
    return "" if each.smallest_p_value is None else f"{each.smallest_p_value:.3g}"


def to_text(advice: Advice, *, warnings: bool = True) -> str:
    notices = [warning_text(each.code, each.message) for each in advice.warnings if warnings]
    blocks = [grid.printable(advice.summary), grid.aligned_pairs(facts(advice))]
    return "\n\n".join([*blocks, grid.as_text(methods(advice)), *notices]) + "\n"
