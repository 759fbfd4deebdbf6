"""The designs of applied work: unequal clusters, blocks, panels, weights and awkward outcomes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from quantinfer.api_schemas.specs.processes import FieldStudy
from quantinfer.engine.simulation.assignment import assign, treated_counts
from quantinfer.engine.simulation.sampler import SyntheticSampler, error_location, errors_at


@dataclass
class FieldSampler(SyntheticSampler):
    """Errors have a normal copula, whose shared part is a shock to each cluster in each period.

    Sizes and the number treated are the same in every replication; who is treated is not.
    """

    process: FieldStudy

    @property
    def max_rows(self) -> int:
        process = self.process
        return int(self._sizes.sum()) + self._n_treated * (process.treated_size or 0)

    @cached_property
    def _sizes(self) -> np.ndarray:
        """Evenly spaced quantiles of a lognormal law with the mean `size`, in whole periods."""
        process = self.process
        shape = np.exp(
            process.size_spread * ndtri((np.arange(process.clusters) + 0.5) / process.clusters)
        )
        per_period = np.rint(process.size * shape / shape.mean() / process.periods).astype(int)
        return np.maximum(per_period, 1) * process.periods

    @property
    def _n_treated(self) -> int:
        """The number of treated clusters."""
        return int(treated_counts(np.array(self.process.clusters), self.process.treated_share))

    def columns(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draw one sample: clusters and periods, the treatment, covariates and the recorded
        outcome.
        """
        process, count = self.process, self.process.clusters
        blocks = np.arange(count) // (process.block_size or count)
        treated = assign(rng, blocks, treated_counts(np.bincount(blocks), process.treated_share))
        sizes = rng.permutation(self._sizes)
        if process.treated_size is not None:
            sizes[treated] = process.treated_size
        cluster = np.arange(count).repeat(sizes)
        period = (np.arange(cluster.size) - (np.cumsum(sizes) - sizes)[cluster]) % process.periods
        levels = rng.standard_normal(count)
        first = np.full(count, process.periods // 2)
        if process.assignment == "staggered":
            first[treated] = 1 + rng.permutation(treated.sum()) % (process.periods - 1)
        post = period >= first[cluster]
        d = self._doses(rng, cluster, treated, post, levels)
        if process.period_doses:
            d += process.period_doses * rng.standard_normal(process.periods)[period]

        covariates = {f"x{k}": rng.random(cluster.size) for k in range(1, process.covariates + 1)}
        scale = np.exp(process.scale_effects * levels)[cluster] + process.heterogeneity * d
        scale += process.heteroskedasticity * covariates.get("x1", 0)
        y = scale * errors_at(process, self._scores(rng, cluster, period))
        y += (
            process.effect * d
            + sum(covariates.values())
            + process.cluster_effects * levels[cluster]
        )
        y += process.block_effects * rng.standard_normal(blocks[-1] + 1)[blocks[cluster]]
        y += process.period_effects * rng.standard_normal(process.periods)[period]
        weights = rng.standard_normal(cluster.size)
        weights = weights[cluster] if process.weights_by == "cluster" else weights
        return {"y": self._recorded(rng, y), "d": d, **covariates, "cluster": cluster} | {
            "block": blocks[cluster],
            "period": period,
            "treated": treated[cluster].astype(float),
            "post": post.astype(float),
            "w": np.exp(process.weight_spread * weights),
        }

    def coefficients(self, quantile: float | None, estimator: str | None) -> dict[str, float]:
        """Return the true effect; NaN if there is one and rounding or censoring alters
        the outcome.
        """
        process = self.process
        effect = process.effect
        if process.heterogeneity:
            effect += process.heterogeneity * error_location(process, quantile)
        altered = process.rounding or process.zero_share or process.threshold is not None
        return {"d": np.nan if altered and (process.effect or process.heterogeneity) else effect}

    def _doses(
        self,
        rng: np.random.Generator,
        cluster: np.ndarray,
        treated: np.ndarray,
        post: np.ndarray,
        levels: np.ndarray,
    ) -> np.ndarray:
        """Draw each row's treatment by the process's `assignment`: by cluster, within it, or a
        dose.
        """
        process = self.process
        if process.assignment == "within":
            shares = ndtr(ndtri(process.treated_share) + process.share_spread * levels)
            return assign(rng, cluster, treated_counts(np.bincount(cluster), shares)).astype(float)
        if process.assignment == "dose":
            own = rng.standard_normal(cluster.size)
            return (own + rng.standard_normal(levels.size)[cluster]) / np.sqrt(2)
        if process.assignment == "exposure":
            return ndtr((rng.standard_normal(cluster.size) + levels[cluster]) / np.sqrt(2))
        return (treated[cluster] & (post | (process.assignment == "cluster"))).astype(float)

    def _scores(
        self, rng: np.random.Generator, cluster: np.ndarray, period: np.ndarray
    ) -> np.ndarray:
        """Draw standard normal scores that share shocks by cluster and period, with serial
        correlation.
        """
        process, rho = self.process, self.process.serial_correlation
        shocks = rng.standard_normal((process.periods, process.clusters))
        for now in range(1, process.periods):
            shocks[now] = rho * shocks[now - 1] + np.sqrt(1 - rho**2) * shocks[now]
        own = np.sqrt(1 - process.correlation) * rng.standard_normal(cluster.size)
        scores = np.sqrt(process.correlation) * shocks[period, cluster] + own
        if not (share := process.period_correlation):
            return scores
        common = rng.standard_normal(process.periods)[period]
        return np.sqrt(1 - share) * scores + np.sqrt(share) * common

    def _recorded(self, rng: np.random.Generator, y: np.ndarray) -> np.ndarray:
        """Record an outcome as the process says: made binary, or rounded and with a
        share of zeros.
        """
        process = self.process
        if process.threshold is not None:
            return (y > process.threshold).astype(float)
        if process.rounding:
            y = process.rounding * np.rint(y / process.rounding)
        return np.where(rng.random(y.size) < process.zero_share, 0.0, y)
