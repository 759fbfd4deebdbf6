"""The general process: a clustered experiment whose conditional quantiles are linear."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.specs.processes import Clustered
from quantinfer.engine.simulation.assignment import assign, treated_counts
from quantinfer.engine.simulation.sampler import (
    SyntheticSampler,
    equicorrelated,
    error_location,
    errors_at,
    random_groups,
)

_CHECKED_RANKS = np.linspace(0.001, 0.999, 999)


@dataclass
class ClusteredExperiment(SyntheticSampler):
    """y = Σ x + effect(r) d + (1 + heterogeneity d + heteroskedasticity x1) F⁻¹(r).

    The rank r and the covariates are uniform on (0, 1), each with a normal copula in a cluster.
    Where y rises with r, the coefficients at quantile τ are those at r = τ.
    """

    process: Clustered

    def __post_init__(self) -> None:
        process = self.process
        if process.effect_curve is None:
            return
        ranks = np.union1d(_CHECKED_RANKS, process.effect_curve.quantiles)
        scale = 1 + process.heterogeneity + min(process.heteroskedasticity, 0)
        outcomes = scale * errors_at(process, ndtri(ranks)) + self._effect(ranks)
        falls = np.flatnonzero(np.diff(outcomes) < -1e-9 * np.diff(ranks).max())
        if falls.size:
            message = (
                f"With effect {process.effect:g}, the effect curve falls faster near quantile "
                f"{ranks[falls[0]]:.2f} than the outcome rises, so no distribution has these "
                "quantiles. Flatten the curve or lower the effect."
            )
            raise InputError("invalid_spec", message, "process.effect_curve")

    @property
    def max_rows(self) -> int:
        process = self.process
        return process.clusters * process.max_size if process.sizes is None else sum(process.sizes)

    def columns(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draw one sample: clusters, a randomised treatment, covariates and the outcome."""
        process = self.process
        if process.sizes is None:
            cluster = random_groups(rng, process.clusters, process)
        else:
            cluster = np.arange(len(process.sizes)).repeat(process.sizes)
        whole = process.assignment == "cluster"
        blocks = np.zeros(cluster[-1] + 1, dtype=np.intp) if whole else cluster
        treated = assign(rng, blocks, treated_counts(np.bincount(blocks), process.treated_share))
        d = (treated[cluster] if whole else treated).astype(float)
        scores = equicorrelated(rng, cluster, process.correlation)
        covariates = {
            f"x{number}": ndtr(equicorrelated(rng, cluster, process.covariate_correlation))
            for number in range(1, process.covariates + 1)
        }
        scale = 1 + process.heterogeneity * d + process.heteroskedasticity * covariates.get("x1", 0)
        y = scale * errors_at(process, scores) + d * self._effect(ndtr(scores))
        return {"y": y + sum(covariates.values()), "d": d, **covariates, "cluster": cluster}

    def coefficients(self, quantile: float | None, estimator: str | None) -> dict[str, float]:
        """Return the true coefficients at a quantile, or of the mean if it is None."""
        process, u = self.process, error_location(self.process, quantile)
        if quantile is None:
            knots = np.array(
                [0, *(process.effect_curve.quantiles if process.effect_curve else ()), 1]
            )
            effect = np.trapezoid(self._effect(knots), knots)
        else:
            effect = self._effect(np.array(quantile))
        slopes = {f"x{number}": 1.0 for number in range(1, process.covariates + 1)}
        if slopes:
            slopes["x1"] += process.heteroskedasticity * u
        return {"Intercept": u, "d": float(effect + process.heterogeneity * u)} | slopes

    def _effect(self, ranks: np.ndarray) -> np.ndarray:
        """Return the treatment effect at some ranks in (0, 1)."""
        curve = self.process.effect_curve
        if curve is None:
            return np.full(ranks.shape, self.process.effect)
        return self.process.effect * np.interp(ranks, curve.quantiles, curve.values)
