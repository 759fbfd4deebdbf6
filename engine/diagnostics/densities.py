"""Where standard errors that rest on an estimate of the outcome's density are wrong."""

import numpy as np

from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.estimators import EstimatorSpec
from quantinfer.engine.data.messages import warn_at
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.diagnostics.diagnosis import Diagnosis
from quantinfer.engine.diagnostics.rules import ties_matter
from quantinfer.engine.formula import Design
from quantinfer.engine.stats import influence
from quantinfer.engine.stats.densities import densities_at_fit, kernel_widths

# Residuals that agree to this many digits, in widths of the kernel, are tied.
_DIGITS = 8


def shape_fault(diagnosis: Diagnosis) -> str | None:
    """Say why the outcome's shape spoils a density estimate, by ties or a gap, if it does."""
    if diagnosis.tied:
        return "many outcomes are tied"
    return "the outcome has a gap near a quantile" if diagnosis.gap else None


def size_fault(design: Design, diagnosis: Diagnosis) -> str | None:
    """Say why the rows are too few for a density that varies with the regressors, if they are."""
    tail = diagnosis.tail
    if diagnosis.rows_per_effect * tail < rules.DENSITY_TAIL_ROWS_PER_FIXED_EFFECT:
        return f"a fixed effect has only about {diagnosis.rows_per_effect:.0f} rows"
    per_parameter = design.y.size / design.n_parameters
    if (
        per_parameter * tail < rules.DENSITY_TAIL_ROWS_PER_PARAMETER
        or diagnosis.effective_rows * tail < rules.DENSITY_TAIL_ROWS_FOR_TARGET
    ):
        return "few rows bear on the estimate at the outer quantiles"
    return None


def check_scores(spec: EstimatorSpec, design: Design, diagnosis: Diagnosis) -> list[Notice]:
    """Warn if standard errors from an estimator's scores would rest on a poor density estimate.

    `rif` checks its own density.
    """
    fault = None
    if spec.traits.reweights_arms:
        # One density for each arm needs half the rows of one that varies with the regressors.
        diagnosis = diagnosis.assuming(effective_rows=2 * diagnosis.effective_rows)
    if spec.traits.density_fails_with_ties:
        fault = shape_fault(diagnosis.assuming(tied=diagnosis.tied and not fit_shows_ties(spec)))
    if spec.traits.density_needs_many_rows and not spec.jackknifed:
        fault = fault or size_fault(design, diagnosis)
    if fault is None:
        return []
    return [Notice(code="poor_density", message=f"These {_poor(fault)}")]


def fit_shows_ties(spec: EstimatorSpec) -> bool:
    """Return whether the job's residuals are tied wherever tied outcomes matter, so that they can
    be checked.
    """
    return spec.traits.ties_show_in_residuals and not spec.jackknifed


def check_heaps(spec: EstimatorSpec, design: Design, residuals: np.ndarray) -> list[Notice]:
    """Warn of a mass point just beside the fit, which inflates a kernel's density estimate.

    `residuals` are (T, n). A mass point on the fit gives `tied_outcome` instead.
    """
    weights, heaped = influence.row_weights(design), []
    for quantile, own in zip(spec.quantiles, residuals[:, None], strict=True):
        widths = kernel_widths(own, weights, quantile, "hall_sheather")
        masses, off = weights * densities_at_fit(own, weights, widths, False), own != 0
        codes = np.unique((own / widths)[off].round(_DIGITS), return_inverse=True)[1]
        heavy = np.bincount(codes, masses[off]) > rules.HEAP_SHARE_OF_KERNEL * masses.sum()
        heaped.append(ties_matter(np.bincount(codes)[heavy], own.size, quantile).any())
    text = f"the {_poor('many outcomes are tied close to the fitted quantile')}"
    return warn_at("poor_density", text, spec.quantiles, np.array(heaped))


def _poor(fault: str) -> str:
    """Word the warning that the density estimate is poor, for this `fault`."""
    return (
        "standard errors rest on an estimate of the outcome's density, which is poor here: "
        f"{fault}. Use subsampling with its default sampling, which refits and needs none."
    )
