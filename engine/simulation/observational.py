"""A treatment that is confounded or chosen, and the true value of each estimator's estimand."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from quantinfer.api_schemas.estimator_traits import traits_of
from quantinfer.api_schemas.specs.processes import ErrorLaw, IndependentErrors, Observational
from quantinfer.engine.simulation.assignment import assign, treated_counts
from quantinfer.engine.simulation.sampler import (
    Marginal,
    SyntheticSampler,
    equicorrelated,
    error_location,
    errors_at,
)

# The normal scores at which the errors' law is tabulated, and the nodes of the covariates' sum.
_SCORES, _SUMS = np.linspace(-8, 8, 16_001), np.linspace(-6, 6, 2401)
_DOSE_NODES = 32
# Half the width of the difference that gives a density. Over it the nodes' steps average out.
_STEP = 0.005


class _Population(NamedTuple):
    """Quadrature nodes of d and of the covariates' sum, with weights that add up to 1."""

    d: np.ndarray
    total: np.ndarray
    weight: np.ndarray


@lru_cache(maxsize=8)
def _tabulated(law: ErrorLaw, freedom: float) -> np.ndarray:
    """Return the errors' quantile function on a fixed grid of normal scores."""
    return errors_at(IndependentErrors(errors=law, degrees_of_freedom=freedom), _SCORES)


@dataclass
class ObservationalSampler(SyntheticSampler):
    """y = Σ x + effect d + (1 + heterogeneity d) F⁻¹(r), cut at the limits.

    The rank r is the same under every d, and independent of the covariates and the instruments.
    That is the model of Chernozhukov and Hansen (2005), however a choice depends on r.
    """

    process: Observational

    @property
    def max_rows(self) -> int:
        return self.process.clusters * self.process.size

    def columns(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draw one sample, with a treatment that is random, confounded or chosen, and any
        instruments.
        """
        process = self.process
        cluster = np.arange(process.clusters).repeat(process.size)
        scores = equicorrelated(rng, cluster, process.correlation)
        x = rng.standard_normal((process.covariates, cluster.size))
        treated = assign(rng, np.zeros(process.clusters, dtype=np.intp), self._n_treated)[cluster]
        weights = np.exp(process.weight_spread * rng.standard_normal(cluster.size))
        z, total = np.empty((0, cluster.size)), x.sum(axis=0)
        if process.assignment == "chosen":
            d, z = self._choose(rng, cluster, scores)
        elif process.assignment == "cluster":
            d = treated.astype(float)
        else:
            d = (rng.random(cluster.size) < self._propensity(total)).astype(float)
        scale = 1 + process.heterogeneity * d
        y = total + process.effect * d + scale * errors_at(process, scores)
        limits = zip(("lower", "upper"), process.limits, strict=True)
        return (
            {"y": np.clip(y, *process.limits), "d": d}
            | {f"x{number}": values for number, values in enumerate(x, 1)}
            | {f"z{number}": values for number, values in enumerate(z, 1)}
            | {"cluster": cluster, "treated": treated.astype(float), "w": weights}
            | {name: np.full(y.size, limit) for name, limit in limits if np.isfinite(limit)}
        )

    def coefficients(self, quantile: float | None, estimator: str | None) -> dict[str, float]:
        """Return the true conditional coefficients; NaN if the estimator ignores choice or
        censoring.
        """
        process, u = self.process, error_location(self.process, quantile)
        known = self._terms(u, process.effect + process.heterogeneity * u, 1.0)
        traits = traits_of(estimator)
        biased = self._endogenous and not traits.instrumented
        cut = np.isfinite(process.limits).any() and not traits.censored
        return dict.fromkeys(known, np.nan) if biased or cut else known

    def marginal_coefficients(self, quantile: float, estimand: Marginal) -> dict[str, float]:
        """Return the true effects on an unconditional quantile; NaN if the treatment is
        endogenous.
        """
        if self._endogenous:
            return self._terms(np.nan, np.nan, np.nan)
        if estimand == "rif":
            return self._rif(quantile)
        return self._reweighted(quantile, estimand)

    @property
    def _endogenous(self) -> bool:
        """Whether the treatment is correlated with the outcome's error."""
        process = self.process
        return process.assignment == "chosen" and process.endogeneity != 0 and process.strength < 1

    @property
    def _n_treated(self) -> np.ndarray:
        """The number of treated clusters."""
        return treated_counts(np.array([self.process.clusters]), self.process.treated_share)

    def _terms(self, intercept: float, effect: float, slope: float) -> dict[str, float]:
        """Name the true values of the intercept, the treatment and the covariates."""
        slopes = {f"x{number}": slope for number in range(1, self.process.covariates + 1)}
        whole = self.process.assignment == "cluster"
        sides = {"treated": effect} if whole else {"treated": 0.0, "treated:d": 0.0}
        return {"Intercept": intercept, "d": effect} | slopes | sides

    def _propensity(self, total: np.ndarray) -> np.ndarray:
        """Return each row's chance of treatment, given the `total` of its covariates."""
        process = self.process
        if process.assignment == "confounded":
            index = process.confounding * total / np.sqrt(process.covariates)
            return expit(logit(process.treated_share) + index)
        whole = process.assignment == "cluster"
        share = self._n_treated[0] / process.clusters if whole else process.treated_share
        return np.full(total.shape, share)

    def _choose(
        self, rng: np.random.Generator, cluster: np.ndarray, scores: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return d and the instruments. The index of the choice is standard normal."""
        process, rho = self.process, self.process.endogeneity
        taste = rho * scores + np.sqrt(1 - rho**2) * rng.standard_normal(cluster.size)
        z = rng.standard_normal((process.instruments, cluster.size))
        z = z[:, cluster] if process.instruments_by == "cluster" else z
        index = np.sqrt(process.strength / process.instruments) * z.sum(axis=0)
        index += np.sqrt(1 - process.strength) * taste
        if process.choice == "continuous":
            return ndtr(index), z
        return (index > -ndtri(process.treated_share)).astype(float), z

    def _rif(self, quantile: float) -> dict[str, float]:
        """Project the influence function on d and the covariates, which act through their sum."""
        d, total, weight = nodes = self._population
        q = self._quantile(nodes, quantile)
        above, below = (weight @ self._below(nodes, q + side * _STEP) for side in (1, -1))
        density = (above - below) / (2 * _STEP)
        if np.isnan(q) or not density:
            return self._terms(np.nan, np.nan, np.nan)
        influence = q + (quantile - self._below(nodes, q)) / density
        root = np.sqrt(weight)
        design = np.column_stack([root, root * d, root * total])
        return self._terms(*np.linalg.lstsq(design, root * influence)[0].tolist())

    def _reweighted(self, quantile: float, estimand: Marginal) -> dict[str, float]:
        """Return the quantile of y(0) as the intercept, and that of y(1) less it as the effect."""
        process = self.process
        if process.choice == "continuous":
            return self._terms(np.nan, np.nan, np.nan)
        if estimand == "trimmed" and process.assignment == "confounded":
            # Trimming changes the population, which matters unless all have the same effect.
            same = not process.heterogeneity and not np.isfinite(process.limits).any()
            return self._terms(np.nan, process.effect if same else np.nan, np.nan)
        d, total, weight = self._population
        if estimand == "treated":
            weight = d * weight / (d @ weight)
        untreated, treated = (
            self._quantile(_Population(np.full(d.size, arm), total, weight), quantile)
            for arm in (0.0, 1.0)
        )
        return self._terms(untreated, treated - untreated, np.nan)

    @property
    def _population(self) -> _Population:
        """Tabulate the joint law of the treatment and the covariates' total, for integration."""
        sums = _SUMS if self.process.covariates else np.zeros(1)
        total, mass = np.sqrt(self.process.covariates) * sums, np.exp(-(sums**2) / 2)
        if self.process.choice == "continuous":
            points, shares = np.polynomial.legendre.leggauss(_DOSE_NODES)
            doses, weight = (points + 1) / 2, np.outer(shares, mass)
        else:
            chance = self._propensity(total)
            doses, weight = np.array([0.0, 1.0]), np.stack([1 - chance, chance]) * mass
        d, total = np.meshgrid(doses, total, indexing="ij")
        return _Population(d.ravel(), total.ravel(), weight.ravel() / weight.sum())

    def _below(self, nodes: _Population, y: float) -> np.ndarray:
        """Return the chance at each node that the outcome, before censoring, is at most y."""
        process = self.process
        errors = (y - nodes.total - process.effect * nodes.d) / (
            1 + process.heterogeneity * nodes.d
        )
        table = _tabulated(process.errors, process.degrees_of_freedom)
        return ndtr(np.interp(errors, table, _SCORES))

    def _quantile(self, nodes: _Population, quantile: float) -> float:
        """Return the outcome's quantile, or NaN if censoring hides it."""
        # Importing this takes longer than a small study that does not need it.
        from scipy.optimize import brentq

        process = self.process
        # The quantile of a mixture lies among those of its parts.
        scale = 1 + process.heterogeneity * nodes.d
        own = nodes.total + process.effect * nodes.d + scale * error_location(process, quantile)
        reach = 1 + 1e-3 * np.abs(own).max()
        low, high = own.min() - reach, own.max() + reach
        q = brentq(lambda y: nodes.weight @ self._below(nodes, y) - quantile, low, high)
        return float(q) if process.limits[0] < q < process.limits[1] else np.nan
