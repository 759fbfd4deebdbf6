"""What a report says of an estimator: its name, what it estimates, and its own details."""

from typing import Any

from quantinfer.api_schemas.estimator_traits import KINDS, ORDINARY, Kind, traits_of
from quantinfer.api_schemas.results import Result
from quantinfer.api_schemas.shorthand import choices
from quantinfer.api_schemas.specs import SPECS
from quantinfer.api_schemas.specs.decomposition import DecompositionDetails
from quantinfer.api_schemas.specs.estimators import Censoring, EstimatorDetails
from quantinfer.reports import numbers, reading

BLANKS = "A blank is an estimate that the data do not determine."
# Methods whose `estimator` is none of those that the other methods share.
_OWN_ESTIMATORS = ("decomposition", "event_study")
_JACKKNIFE = "the split-panel jackknife"
_WHOSE = {"all": "among all", "treated": "among the treated"}
# With these warnings, the estimate's own interval and test may be far off.
_UNDETERMINED = {"weak_instruments", "no_root", "several_roots"}


def name(result: Result) -> str:
    """Return the estimator's name. A decomposition or an event study has its own, in its facts."""
    if result.method in _OWN_ESTIMATORS:
        return ""
    return str(result.provenance.spec.get("estimator", ""))


def kind(result: Result) -> Kind | None:
    return KINDS.get(name(result))


def details(result: Result) -> EstimatorDetails:
    """Return the estimator's own details, which are empty if it ran cluster by cluster."""
    return result.details if isinstance(result.details, EstimatorDetails) else EstimatorDetails()


def is_jackknifed(result: Result) -> bool:
    return details(result).uncorrected is not None


def is_approximate(result: Result) -> bool:
    """Whether the draws come from the scores, with no refit."""
    return result.provenance.spec.get("sampling") == "scores"


def is_undetermined(result: Result) -> bool:
    """Whether weak instruments, or the lack of a single root, leave the estimate in doubt."""
    return any(each.code in _UNDETERMINED for each in result.warnings)


def exogeneity(result: Result) -> str:
    """Name the term whose exogeneity is tested, if that is the hypothesis."""
    stage = details(result).first_stage
    return stage.term if stage and result.provenance.spec["hypothesis"] == "exogeneity" else ""


def reports_controls(result: Result) -> bool:
    """Whether the result has estimates of the controls. Those of `reweighted` are in its logit."""
    if result.method in _OWN_ESTIMATORS:
        return False
    return len(reading.all_terms(result)) > 1 and not traits_of(name(result)).reweights_arms


def phrase(result: Result) -> str:
    """Name the estimator within a sentence, unless it is the method's usual one."""
    own = kind(result)
    if not is_jackknifed(result):
        return own.title.lower() if own else ""
    return f"{own.title.lower() if own else 'quantile regression'} with {_JACKKNIFE}"


def title(result: Result) -> str:
    """Name the method and its estimator, for a heading."""
    method, words = reading.about(result).title, phrase(result)
    if result.method == "fit":
        return words.capitalize() or method
    method = "Approximate test from the scores" if is_approximate(result) else method
    return f"{method}: {words}" if words else method


def heading(result: Result) -> str:
    """Name the estimator in a word or two, for a table's column or a legend."""
    if isinstance(own := result.details, DecompositionDetails):
        return own.facts()["Estimator"]
    usual = {ORDINARY: "Ordinary", "rif": "Unconditional"}.get(name(result))
    word = usual or name(result).replace("_", " ").capitalize()
    return word + (", jackknife" if is_jackknifed(result) else "")


def axis(result: Result) -> str:
    """Say what a coefficient is, with a place for the outcome."""
    if result.method in _OWN_ESTIMATORS:
        return "Gap in {}" if result.method == "decomposition" else "Effect on {}"
    if traits_of(name(result)).reweights_arms:
        return f"Effect on quantiles of {{}}, {_WHOSE[result.provenance.spec['effect_on']]}"
    return {
        "instrumental": "IV coefficient (outcome: {})",
        "rif": "Effect on unconditional quantiles of {}",
        "censored": "Coefficient (outcome: uncensored {})",
    }.get(name(result), "Coefficient (outcome: {})")


def facts(result: Result) -> dict[str, Any]:
    """Name the estimator's settings and diagnostics. Those that do not apply are false or None."""
    spec, own = result.provenance.spec, details(result)
    stage, negative = own.first_stage, own.negative_scales
    return {
        "Estimator": name(result).replace("_", " ") if _is_a_choice(result) else None,
        "Estimates": _estimand(result),
        "Instruments": stage and f"{', '.join(stage.instruments)}, for {stage.term}",
        "First-stage F": first_stage_f(result),
        "Partial R²": stage and numbers.fixed(3)(stage.partial_r_squared),
        "Negative scales": negative is not None and f"{negative:,} of {result.n_obs:,} rows",
        "Jackknife": is_jackknifed(result) and f"split-panel, over {spec['time']}",
        "Density bandwidth": numbers.single(own.density_bandwidth or spec.get("density_bandwidth")),
        "Rows at the quantile": spec.get("strict_indicator") and "counted as above it",
        "Propensity trimmed at": spec.get("trim") and f"{spec['trim']:g}",
        "Grid": spec.get("grid") and f"{len(spec['grid']):,} effects, in place of a search",
        "Censored": _censoring(spec, own.censoring),
    }


def first_stage_f(result: Result) -> str:
    if (stage := details(result).first_stage) is None:
        return ""
    # Instruments that predict the term exactly leave no error to divide by.
    if (statistic := stage.f_statistic) is None:
        return "∞"
    return f"{statistic:,.0f}" if statistic >= 100 else numbers.single(statistic)


def _is_a_choice(result: Result) -> bool:
    """Whether the estimator is worth naming: it is not the only usual one of its method."""
    field = SPECS[result.method].model_fields.get("estimator")
    usual = set(choices(field.annotation) if field else ()) - set(KINDS)
    return kind(result) is not None or len(usual) > 1


def _estimand(result: Result) -> str:
    """Say in words what the estimator estimates."""
    if (own := kind(result)) is None:
        return ""
    parts = [own.estimates]
    if traits_of(name(result)).reweights_arms:
        parts.append(_WHOSE[result.provenance.spec["effect_on"]])
    return ", ".join(parts + (["cluster by cluster"] if result.details.clusters else []))


def _censoring(spec: dict[str, Any], found: Censoring | None) -> str:
    """Say where the outcome is censored, and for what share of the rows."""
    sides = []
    for side in ("below", "above"):
        if (point := spec.get(f"censored_{side}")) is not None:
            share = f" ({found[f'share_{side}']:.1%} of the sample)" if found else ""
            sides.append(f"{side} {reading.parameter(point)}{share}")
    return " and ".join(sides)
