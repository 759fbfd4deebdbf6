"""Lays a comparison of two distributions out as findings."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from quantinfer.api_schemas.results import Estimate, Findings, HypothesisTest, Notice
from quantinfer.api_schemas.specs.distribution import ArmQuantiles, DistributionDetails, Shares
from quantinfer.engine.inference.control_group import control_rows
from quantinfer.engine.inference.process_tests import histogram
from quantinfer.engine.inference.pvalues import Decision
from quantinfer.engine.jobs.protocol import Conclusion
from quantinfer.engine.methods.distribution.bands import Band, effect_band, quantile_band
from quantinfer.engine.methods.distribution.inputs import Inputs
from quantinfer.engine.methods.distribution.regression import DistributionCurves

_HYPOTHESES = {
    "two_sided": "{term} has no effect on the distribution of {outcome}",
    "greater": "{term} does not raise {outcome} at any quantile",
    "less": "{term} does not lower {outcome} at any quantile",
}


class Comparison(NamedTuple):
    """The test with its draws, and the bands of the distribution functions."""

    statistic: float
    decision: Decision
    reference: np.ndarray
    control: Band
    treated: Band
    difference: Band
    pointwise: list[Band]  # of the control and the treated


def report(inputs: Inputs, curves: DistributionCurves, comparison: Comparison) -> Conclusion:
    """Invert the bands into quantile effects, and lay them out with the test as a conclusion."""
    spec, design = inputs.spec, inputs.design
    term, outcome = design.terms[inputs.target], design.recipe.formula.outcome.name
    arms = {"control": comparison.control, "treated": comparison.treated}
    inverses = {arm: quantile_band(b, curves.values, spec.quantiles) for arm, b in arms.items()}
    control, treated = (
        quantile_band(b, curves.values, spec.quantiles) for b in comparison.pointwise
    )
    gap = float(np.ptp(design.x[:, inputs.target]))
    effects = {"ci": effect_band(control, treated, gap), "band": effect_band(**inverses, gap=gap)}
    test = HypothesisTest(
        hypothesis=_HYPOTHESES[spec.alternative].format(term=term, outcome=outcome),
        statistic=comparison.statistic,
        **comparison.decision._asdict(),
        name="distribution_sup",
        alternative=spec.alternative,
        term=term,
    )
    findings = Findings(
        method=spec.method,
        n_obs=design.y.size,
        n_clusters=design.n_clusters,
        quantiles=spec.quantiles,
        estimates=[
            _estimate(term, *each) for each in zip(spec.quantiles, _rows(effects), strict=True)
        ],
        tests=[test],
        warnings=inputs.warnings + _binary(term, outcome, spec.alpha, curves, comparison),
    )

    def details() -> DistributionDetails:
        """Collect the arms' distribution and quantile functions, with their bands."""
        shares = {arm: Band(*(end[curves.grid + 1] for end in band)) for arm, band in arms.items()}
        shares["difference"] = comparison.difference
        thresholds = curves.values[curves.grid].tolist()
        controls = control_rows(design, inputs.target)
        return DistributionDetails(
            target=term,
            outcome=outcome,
            draws=spec.draws,
            distribution=histogram(comparison.reference),
            n_values=curves.values.size,
            n_treated=int(inputs.treated.sum()),
            n_control=0 if controls is None else int(controls.sum()),
            distribution_functions=[
                Shares(value=value, **row)
                for value, row in zip(thresholds, _rows(shares), strict=True)
            ],
            quantile_functions=[
                ArmQuantiles(quantile=quantile, **row)
                for quantile, row in zip(spec.quantiles, _rows(inverses), strict=True)
            ],
        )

    return Conclusion(findings, details)


def _rows(bands: Mapping[str, Band]) -> list[dict[str, Any]]:
    """Lay named bands out as rows, with three columns for each and None for an unbounded end."""
    names = [name + end for name in bands for end in ("", "_lower", "_upper")]
    table = np.concatenate(list(bands.values())).T
    ends = [[value if np.isfinite(value) else None for value in row] for row in table.tolist()]
    return [dict(zip(names, row, strict=True)) for row in ends]


def _estimate(term: str, quantile: float, row: dict[str, Any]) -> Estimate:
    """Return the quantile effect at one quantile as a result's row."""
    ends = {name: value for name, value in row.items() if name not in ("ci", "band")}
    unbounded = row["ci_lower"] is None and row["ci_upper"] is None
    return Estimate(term=term, quantile=quantile, estimate=row["ci"], unbounded=unbounded, **ends)


def _binary(
    term: str, outcome: str, alpha: float, curves: DistributionCurves, comparison: Comparison
) -> list[Notice]:
    """For a binary outcome, return a warning that gives each arm's share and their difference."""
    if curves.values.size > 2:
        return []
    control, treated = (1 - arm.estimate[1] for arm in (comparison.control, comparison.treated))
    points, upper, lower = (0.0 - 100 * end[0] for end in comparison.difference)
    message = (
        f"{outcome} is binary, so its quantiles say little: report the shares. It is "
        f"{curves.values[1]:g} for {treated:.1%} with {term}, against {control:.1%} without: a "
        f"difference of {points:.1f} points ({100 * (1 - alpha):g}% interval {lower:.1f} to "
        f"{upper:.1f})."
    )
    return [Notice(code="binary_outcome", message=message)]
