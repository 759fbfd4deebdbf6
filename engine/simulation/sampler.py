"""What every data-generating process provides, and the random parts that several share."""

import math
from abc import ABC, abstractmethod
from typing import Literal

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from quantinfer.api_schemas.specs.processes import IndependentErrors, RandomSizes
from quantinfer.engine.data import Table, table_from_arrays
from quantinfer.engine.inference.randomness import generator

_UPPER_MODE, _MODES_APART = 0.45, 8.0

# The slopes of `rif`, or the effect of `reweighted` on all, the treated or what `trim` leaves.
Marginal = Literal["rif", "all", "treated", "trimmed"]


class Sampler(ABC):
    """One cell's process. `outcome` is the column whose coefficients it knows."""

    outcome = "y"
    # What a sample costs, where that can be more than the usual overhead of a replication.
    seconds = 0.0

    @property
    @abstractmethod
    def max_rows(self) -> int:
        """The most rows that one sample can have."""
        ...

    @abstractmethod
    def sample(self, seed: int, replication: int) -> Table:
        """Return a replication's data, as a pure function of the arguments."""

    @abstractmethod
    def coefficients(self, quantile: float | None, estimator: str | None) -> dict[str, float]:
        """Return each term's coefficient at a quantile, or in the mean; NaN if it has none.

        `estimator` is that field of the method's spec, for designs where it decides the estimand.
        """

    def marginal_coefficients(self, quantile: float, estimand: Marginal) -> dict[str, float]:
        """Return the effects on the outcome's own quantiles; NaN if they are not known."""
        return dict.fromkeys(self.coefficients(quantile, None), np.nan)


class RandomSampler(Sampler):
    """A process that draws a replication from one stream of random numbers."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Table:
        """Draw one sample."""
        ...

    def sample(self, seed: int, replication: int) -> Table:
        """Draw a replication's sample from its own random stream."""
        return self.draw(generator(seed, "data", replication))


class SyntheticSampler(RandomSampler):
    """A process that makes all of its columns."""

    @abstractmethod
    def columns(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draw the columns of one sample."""
        ...

    def draw(self, rng: np.random.Generator) -> Table:
        """Draw one sample, as a table."""
        return table_from_arrays(self.columns(rng))


def random_groups(rng: np.random.Generator, count: int, sizes: RandomSizes) -> np.ndarray:
    """Return each row's group, for `count` groups of random size."""
    return np.arange(count).repeat(rng.integers(sizes.min_size, sizes.max_size + 1, count))


def equicorrelated(rng: np.random.Generator, groups: np.ndarray, correlation: float) -> np.ndarray:
    """Return standard normals with this correlation inside each of the sorted groups."""
    shared, own = rng.standard_normal(groups[-1] + 1), rng.standard_normal(groups.size)
    shared *= math.sqrt(correlation)
    own *= math.sqrt(1 - correlation)
    own += shared.take(groups)
    return own


def errors_at(law: IndependentErrors, scores: np.ndarray) -> np.ndarray:
    """Map standard normal scores to errors of the same rank."""
    match law.errors:
        case "normal":
            return scores
        case "lognormal":
            return np.exp(scores)
        case "exponential":
            return -np.log(ndtr(-scores))
        case "uniform":
            return ndtr(scores)
        case "bimodal":
            # Two normal modes, 8 apart, of which the upper holds 45%.
            upper = ndtr(-scores) < _UPPER_MODE
            tails = np.where(upper, ndtr(-scores) / _UPPER_MODE, ndtr(scores) / (1 - _UPPER_MODE))
            own = ndtri(np.minimum(tails, 1 - 1e-16))
            return np.where(upper, _MODES_APART - own, own)
        case "student_t" | "cauchy":
            freedom = 1 if law.errors == "cauchy" else law.degrees_of_freedom
            # Both tails through the lower one, where the normal probability keeps its digits.
            return -np.sign(scores) * stdtrit(freedom, ndtr(-np.abs(scores)))


def error_location(law: IndependentErrors, quantile: float | None) -> float:
    """Return the errors' quantile, or their mean."""
    if quantile is not None:
        return float(errors_at(law, ndtri(quantile)))
    student = 0.0 if law.degrees_of_freedom > 1 else np.nan
    means = {"lognormal": np.exp(0.5), "exponential": 1.0, "uniform": 0.5, "cauchy": np.nan}
    means["bimodal"] = _UPPER_MODE * _MODES_APART
    return float((means | {"normal": 0.0, "student_t": student})[law.errors])


def normal_location(quantile: float | None) -> float:
    """Return a quantile of the standard normal law, or its mean of 0 for None."""
    return 0.0 if quantile is None else float(ndtri(quantile))
