"""The Monte Carlo designs of the five papers, as printed."""

from dataclasses import dataclass

import numpy as np

from quantinfer.api_schemas.specs import processes
from quantinfer.engine.simulation.sampler import (
    SyntheticSampler,
    equicorrelated,
    error_location,
    errors_at,
    normal_location,
    random_groups,
)

_PLACEBO_COVARIATES = ("x1", "x2", "x3", "x4", "x5")


@dataclass
class Quadratic(SyntheticSampler):
    """Hagemann (2017), Section 4: y = 0.1 u + x + x² u, where u has variance 1/3."""

    process: processes.Hagemann2017

    @property
    def max_rows(self) -> int:
        return self.process.clusters * self.process.max_size

    def columns(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draw one sample, with x and u each equicorrelated within clusters."""
        process, rho = self.process, self.process.correlation
        error_correlation = process.error_correlation
        if error_correlation is None:
            # Footnote 4: this gives x² u a correlation of about rho as well.
            error_correlation = min(1, 3 * rho / (2 * rho**2 + 1))
        cluster = random_groups(rng, process.clusters, process)
        x = equicorrelated(rng, cluster, rho)
        u = equicorrelated(rng, cluster, error_correlation) / np.sqrt(3)
        return {"y": 0.1 * u + x + x**2 * u, "x": x, "x2": x**2, "cluster": cluster}

    def coefficients(self, quantile: float | None, estimator: str | None) -> dict[str, float]:
        """Return the true coefficients at a quantile, or of the mean if it is None."""
        u = normal_location(quantile) / np.sqrt(3)
        return {"Intercept": 0.1 * u, "x": 1.0, "x2": u}


@dataclass
class Neighborhoods(SyntheticSampler):
    """Hagemann (2023), Examples 4.1 and 4.2: y = u + u z with z = x² / 3, plus any effect."""

    process: processes.Hagemann2023

    @property
    def max_rows(self) -> int:
        return self.process.clusters * self.process.neighborhoods * self.process.max_size

    @property
    def _regressor(self) -> str:
        """The name of the tested term: x within clusters, or the treatment d between them."""
        return "x" if self.process.name == "hagemann_2023_within" else "d"

    def columns(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draw one sample, with errors that are correlated within a cluster's neighbourhoods."""
        process = self.process
        neighborhood = random_groups(rng, process.clusters * process.neighborhoods, process)
        cluster = neighborhood // process.neighborhoods
        u = equicorrelated(rng, neighborhood, process.correlation)
        regressor = rng.standard_normal(cluster.size)
        z = regressor**2 / 3
        if self._regressor == "d":
            treated = rng.permutation(process.clusters) < process.clusters // 2
            regressor = treated[cluster].astype(float)
        y = u + u * z + process.effect * regressor
        return {"y": y, self._regressor: regressor, "z": z, "cluster": cluster}

    def coefficients(self, quantile: float | None, estimator: str | None) -> dict[str, float]:
        """Return the true coefficients at a quantile, or of the mean if it is None."""
        u = normal_location(quantile)
        return {"Intercept": u, self._regressor: self.process.effect, "z": u}


@dataclass
class MovingAverages(SyntheticSampler):
    """Hagemann (2018), Examples 5.1 and 5.2: errors and covariates are circular moving averages."""

    process: processes.Hagemann2018

    @property
    def _binary(self) -> bool:
        """Whether this is the probit example."""
        return isinstance(self.process, processes.Hagemann2018Probit)

    @property
    def max_rows(self) -> int:
        process = self.process
        return (process.treated_clusters + process.control_clusters) * process.max_size

    def columns(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draw one sample, in which control clusters' shocks have another law than the
        treated's.
        """
        process = self.process
        cluster = random_groups(rng, process.treated_clusters + process.control_clusters, process)
        treated = cluster < process.treated_clusters
        shocks = rng.standard_normal((cluster.size, 1 + len(_PLACEBO_COVARIATES)))
        shocks[~treated, 1:] = rng.chisquare(2, shocks[~treated, 1:].shape) - 2
        if not self._binary:
            shocks[~treated, 0] *= np.sqrt(2)

        first, size = np.searchsorted(cluster, cluster), np.bincount(cluster)[cluster]
        position, averages = np.arange(cluster.size) - first, np.zeros_like(shocks)
        for lag in range(process.dependence + 1):
            averages += shocks[first + (position + lag) % size]
        averages /= process.dependence + 1

        y = process.effect * treated + averages.sum(axis=1)
        if self._binary:
            y = (y > 0).astype(float)
        covariates = dict(zip(_PLACEBO_COVARIATES, averages.T[1:], strict=True))
        return {"y": y, "d": treated.astype(float), **covariates, "cluster": cluster}

    def coefficients(self, quantile: float | None, estimator: str | None) -> dict[str, float]:
        """Return the true coefficients. Those of the binary outcome are known for a
        probit alone.
        """
        spread, effect = 1 / np.sqrt(self.process.dependence + 1), self.process.effect
        if self._binary:
            unit = 1 / spread if estimator == "probit" else np.nan
            return {"d": effect * unit} | dict.fromkeys(_PLACEBO_COVARIATES, unit)
        u = spread * normal_location(quantile)
        slopes = dict.fromkeys(_PLACEBO_COVARIATES, 1.0)
        return {"Intercept": np.sqrt(2) * u, "d": effect + (1 - np.sqrt(2)) * u} | slopes


@dataclass
class LocationScale(SyntheticSampler):
    """Chernozhukov and Fernández-Val (2005), Section 4: y = β d + (1 + γ d) ε, d and ε normal."""

    process: processes.ChernozhukovFernandezVal

    @property
    def max_rows(self) -> int:
        return self.process.rows

    def columns(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draw one sample of independent rows."""
        process = self.process
        d, errors = rng.standard_normal((2, process.rows))
        return {"y": process.effect * d + (1 + process.heterogeneity * d) * errors, "d": d}

    def coefficients(self, quantile: float | None, estimator: str | None) -> dict[str, float]:
        """Return the true coefficients; NaN where a scale that can be negative makes them
        nonlinear.
        """
        u = normal_location(quantile)
        # 1 + γ d changes sign somewhere, so away from the median the quantile is not linear in d.
        if u and self.process.heterogeneity:
            return {"Intercept": np.nan, "d": np.nan}
        return {"Intercept": u, "d": self.process.effect}


@dataclass
class PotentialOutcomes(SyntheticSampler):
    """Chung and Olivares, Sections 1 and 6: y(0) = ε and y(1) = γ + (1 + σ) ε."""

    process: processes.ChungOlivares

    @property
    def max_rows(self) -> int:
        return self.process.rows

    def columns(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draw one sample, with each row treated at random."""
        process = self.process
        untreated = errors_at(process, rng.standard_normal(process.rows))
        d = (rng.random(process.rows) < process.treated_share).astype(float)
        return {"y": untreated + d * (process.effect + process.heterogeneity * untreated), "d": d}

    def coefficients(self, quantile: float | None, estimator: str | None) -> dict[str, float]:
        """Return the true coefficients at a quantile, or of the mean if it is None."""
        u = error_location(self.process, quantile)
        return {"Intercept": u, "d": self.process.effect + self.process.heterogeneity * u}
