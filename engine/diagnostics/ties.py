"""Mass points of the outcome on a fitted quantile, and the warning of them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.messages import warn_at
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.diagnostics.identification import rests_on_linearity
from quantinfer.engine.diagnostics.rules import ties_matter
from quantinfer.engine.formula import Design


def tied_on_fit(design: Design, quantiles: Sequence[float], residuals: np.ndarray) -> np.ndarray:
    """Return whether, at each quantile, more rows lie on the fit than a continuous outcome would
    put there.
    """
    return np.asarray(tied_on_fits([design], quantiles, [(residuals == 0).sum(axis=1)])[0])


def tied_on_fits(
    designs: Sequence[Design], quantiles: Sequence[float], n_on_fit: ArrayLike
) -> np.ndarray:
    """Do as `tied_on_fit` for K designs, from the (K, T) counts of the rows on their fits."""
    sizes = np.array([(design.n_parameters, design.y.size) for design in designs])
    # A continuous outcome puts one row there for each parameter.
    return ties_matter(np.asarray(n_on_fit) - sizes[:, :1], sizes[:, 1:], np.array(quantiles))


def warn_of_ties(
    design: Design,
    tested: Sequence[int],
    quantiles: Sequence[float],
    where: np.ndarray,
    level_holds: bool,
) -> list[Notice]:
    """Warn of tied outcomes at the quantiles marked in `where`, with a remedy that suits the
    estimator.

    `level_holds` says that the method allows for ties. No method does if the test rests on a linear
    model of the controls, since quantiles that move in large steps do not follow one.
    """
    if not where.any():
        return []
    counts = np.unique(design.y, return_counts=True)[1]
    n_values = counts.size
    kind = "binary" if n_values == 2 else f"discrete, with {n_values:,} values"
    named = f": the outcome is {kind}" if 10 * n_values < design.y.size else ""
    coarse = counts.max() > rules.COARSE_STEP * np.sqrt(design.y.size)
    nonlinear = bool(coarse) and rests_on_linearity(design, tested)
    if nonlinear:
        consequence = (
            "Its quantiles move in whole steps, which the controls' linear terms cannot follow, so "
            "a term that is related to them can show an effect where nothing has one."
        )
    elif level_holds:
        consequence = (
            "The tests allow for that, but miss an effect that does not move a quantile to another "
            "value."
        )
    else:
        consequence = (
            "These standard errors, intervals and tests assume a continuous outcome, and are "
            "unreliable there."
        )
    remedy = _remedy_for_ties(design, level_holds or nonlinear, nonlinear)
    text = f"many rows lie exactly on the fitted quantile{named}. {consequence} {remedy}"
    level_holds = level_holds and not nonlinear
    notices = warn_at("tied_outcome", text, quantiles, where)
    return [each.model_copy(update={"level_holds": level_holds}) for each in notices]


def check_jitter(design: Design, tested: Sequence[int]) -> list[Notice]:
    """Warn if an outcome is so coarse that even its jittered quantiles follow no linear model."""
    if design.jittered_mass < rules.COARSE_MASS or not rests_on_linearity(design, tested):
        return []
    message = (
        f"{design.jittered_mass:.0%} of the rows have one value of the outcome, so even with "
        "`jitter` its quantiles are far from linear in the controls. A term that is related to "
        "them can show an effect where nothing has one. Compare means, or use distribution with a "
        "fixed effect for each cell of the controls."
    )
    return [Notice(code="coarse_outcome", message=message)]


def _remedy_for_ties(design: Design, level_holds: bool, nonlinear: bool) -> str:
    """Word a remedy for ties that the design's estimator accepts.

    `distribution` takes neither instruments nor censoring, and `censored` takes no jitter.
    """
    traits = design.setting.options.traits if design.setting else None
    if traits and traits.censored:
        remedy = "Spread the uncensored outcomes over their rounding."
        if not level_holds:
            remedy += " Or use subsampling with its default sampling, which allows for ties."
        return remedy
    if nonlinear or (traits and traits.instrumented):
        return "Set `jitter`."
    return "Set `jitter`, or for a treatment with two arms use the method distribution."
