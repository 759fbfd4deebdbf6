"""What becomes of draws whose perturbed problem has no minimum.

Algorithm 3.2 bounds them with an added row. A term that only this row holds *runs away*, and the
other terms see only a share of the perturbation. As published, such draws are taken as they come.
"""

import numpy as np

from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.messages import listing, warn_at
from quantinfer.engine.inference.pvalues import tail_count
from quantinfer.engine.methods.wild_bootstrap.inputs import Inputs

# Draws move about in proportion to the perturbation that they keep, so at this mean share a test
# at 5% rejects about 6.3% of true hypotheses.
_INTACT_SHARE = 0.95


def cap_runaways(deviations: np.ndarray, runaway: np.ndarray, alpha: float) -> np.ndarray:
    """Cap runaway deviations (B, T, p), in place, at the largest of the others.

    Mark the (T, p) estimates with so many that their interval has no end.
    """
    counts = runaway.sum(axis=0)
    for t, j in np.argwhere(counts):
        draws = deviations[:, t, j]
        largest = np.abs(draws[~runaway[:, t, j]]).max(initial=0.0)
        np.clip(draws, -largest, largest, out=draws)
    return counts >= max(1, tail_count(len(deviations) + 1, alpha))


def added_row_warnings(
    inputs: Inputs, runaway: np.ndarray, shares: np.ndarray, unbounded: np.ndarray
) -> list[Notice]:
    """`runaway` (T, p) counts draws, and `shares` (T,) are the means of what they keep."""
    quantiles = inputs.spec.quantiles
    if inputs.spec.corrections.repair_unbounded_draws:
        text = (
            f"too few rows lie beyond the quantile to bound {_terms(inputs, unbounded)}. The "
            "interval is unbounded, and so null, and no test can reject there. Use quantiles "
            "nearer the median."
        )
        return warn_at("unbounded_draws", text, quantiles, unbounded.any(axis=1))
    inflated = (
        f"the data put no bound on {_terms(inputs, runaway)} in some draws, so standard errors "
        "there are inflated, and tests and bands lose power. Leave as_published out, or use "
        "quantiles nearer the median."
    )
    shrunk = (
        f"small fixed-effect groups or rare dummies leave the draws only {shares.min():.0%} "
        "of the variation that they should have, so standard errors and p-values may be too "
        "small. Leave as_published out: the default allows for this."
    )
    return [
        *warn_at("unbounded_draws", inflated, quantiles, runaway.any(axis=1)),
        *warn_at("perturbation_shrunk", shrunk, quantiles, shares < _INTACT_SHARE),
    ]


def _terms(inputs: Inputs, marked: np.ndarray) -> str:
    return listing([inputs.design.terms[j] for j in np.flatnonzero(marked.any(axis=0))])
