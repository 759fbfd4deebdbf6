"""Advice, laid out for reading."""

from quantinfer.api_schemas.advice import Advice, EstimatorAdvice, MethodAdvice
from quantinfer.api_schemas.estimator_traits import traits_of
from quantinfer.reports import grid
from quantinfer.reports.formats import warning_text


def facts(advice: Advice) -> list[tuple[str, str]]:
    """List what advice found out about the design, as pairs of a name and a value."""
    listed = [("Observations", f"{advice.n_obs:,}")]
    if sizes := advice.cluster_sizes:
        share = f"{sizes.largest_share:.1%} of the rows"
        if sizes.largest_weight_share is not None:
            share = f"{sizes.largest_weight_share:.1%} of the weight"
        listed += [
            ("Clusters", f"{advice.n_clusters:,}"),
            (
                "Rows per cluster",
                f"{sizes.smallest:,} to {sizes.largest:,}, median {sizes.median:,g}",
            ),
            ("Largest cluster", share),
            ("Effective clusters", f"{sizes.effective_clusters:,.1f}"),
        ]
    if advice.n_both and advice.design is None:
        alone = (advice.n_treated or 0) - advice.n_both
        arms = f"{advice.n_both:,} with both, {alone:,} treated only, "
        arms += f"{advice.n_control:,} control only"
        if advice.n_both != advice.n_clusters:
            listed += [("Clusters by arm", arms)]
    elif advice.n_control:
        listed.append(("Treated and control", f"{advice.n_treated:,} and {advice.n_control:,}"))
    if advice.outcome not in (None, "continuous"):
        listed.append(("Outcome", str(advice.outcome)))
    return listed


def grids(advice: Advice) -> list[grid.Grid]:
    """Return the table of methods, and that of other estimators if any is suggested."""
    rows = [
        [each.method, _standing(advice, each), _smallest(each), each.reason]
        for each in advice.methods
    ]
    methods = grid.Grid("methods", "Methods", ["Method", "Suits", "Smallest p", "Why"], rows, 4)
    rows = [
        [estimator_name(each), each.method, "yes" if each.suits else "no", each.reason]
        for each in advice.estimators
    ]
    heads = ["Estimator", "Method", "Suits", "Why"]
    return [
        methods,
        *([grid.Grid("estimators", "Other estimators", heads, rows, 4)] if rows else []),
    ]


def estimator_name(each: EstimatorAdvice) -> str:
    if not traits_of(each.estimator).multi_step:
        return "jackknife"
    return each.estimator + (", jackknife" if each.jackknife else "")


def _standing(advice: Advice, each: MethodAdvice) -> str:
    return "best" if each.method == advice.recommended else "yes" if each.suits else "no"


def _smallest(each: MethodAdvice) -> str:
    return "" if each.smallest_p_value is None else f"{each.smallest_p_value:.3g}"


def to_text(advice: Advice, *, warnings: bool = True) -> str:
    notices = [warning_text(each.code, each.message) for each in advice.warnings if warnings]
    blocks = [grid.printable(advice.summary), grid.aligned_pairs(facts(advice))]
    return "\n\n".join([*blocks, *map(grid.as_text, grids(advice)), *notices]) + "\n"
