"""What an estimator can offer. A method asks for the offer that it needs. Imports no JAX."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar

import numpy as np

from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.estimators import EstimatorDetails, EstimatorSpec
from quantinfer.engine.formula import Design
from quantinfer.engine.formula.design import Setting

if TYPE_CHECKING:
    from quantinfer.engine.estimators.by_cluster.regressions import Regressions
    from quantinfer.engine.estimators.quantile_regression.rank_inversion import Inversion
    from quantinfer.engine.estimators.quantile_regression.sandwich import Sandwich
    from quantinfer.engine.estimators.samples import Samples
    from quantinfer.engine.solver import Fits, MultiplierMatrix, PerturbedFits


class Fitted(Protocol):
    """A fit on all the rows, with whatever its refits share. It is picklable."""

    @property
    def fits(self) -> "Fits":
        """The coefficients at each quantile."""
        ...


Model = TypeVar("Model", contravariant=True)
Start = TypeVar("Start", bound=Fitted)


class Curves(NamedTuple):
    """The target's estimates in P subsets at T quantiles, or at T = 1 if there are none."""

    values: np.ndarray  # (P, T)
    verified: np.ndarray  # (P, T), bool
    identified: np.ndarray  # (P, T), bool

    @classmethod
    def exact(cls, values: np.ndarray) -> "Curves":
        """Wrap estimates from no linear program, as verified and identified everywhere."""
        everywhere = np.ones(values.shape, bool)
        return cls(values, everywhere, everywhere)


class CovarianceChoice(NamedTuple):
    """Which sandwich covariance to estimate: `kind` is iid, nid, kernel or cluster."""

    kind: str
    bandwidth: str
    # Whether `iid` takes the density of the residuals times their weights, as quantreg does.
    weighted_iid: bool
    # (T, h, reported terms): the combinations whose scores are wanted too.
    tracked: np.ndarray | None = None


class InversionRequest(NamedTuple):
    """Restrictions to test, and contrasts to give intervals for, over the reported terms."""

    matrix: np.ndarray  # (T, h, p)
    nulls: np.ndarray  # (T, h)
    contrasts: np.ndarray  # (T, k, p)
    tested: list[int]  # the terms with a weight at any of the job's quantiles
    alpha: float
    controls: bool = True  # whether the terms that are not tested get intervals too


class Gradients(NamedTuple):
    """Clusters' gradients (C, T, p), and the reported columns whose draws they give."""

    values: np.ndarray
    columns: list[int]


class Estimator(Protocol):
    """What every estimator has."""

    # What is the matter with a fit whose target is not identified, and what to do about it.
    unidentified: tuple[str, str] = (
        "cannot tell the target from the controls",
        "Remove controls that are nearly collinear there",
    )


class FitsSubsets(Estimator, Protocol[Model]):
    """Estimates a target from each subset of a model: a cluster, or a pair of clusters."""

    def seconds_per_subset(self, model: Model, n_quantiles: int) -> float:
        """Estimate the seconds that one subset takes, at all the quantiles."""
        ...

    def fit_subsets(
        self, requests: Sequence[tuple[Model, np.ndarray]], quantiles: np.ndarray
    ) -> list[Curves]:
        """Return the target's estimates in each request: a model, and the positions of its subsets
        to fit.
        """
        ...


class FitsWhole(Estimator, Protocol):
    """Estimates every coefficient from all the rows."""

    def seconds_per_fit(self, design: Design) -> float:
        """Estimate the seconds that a fit to all the rows takes at one quantile."""
        ...

    def residuals(self, design: Design, fits: "Fits") -> np.ndarray:
        """Return (T, n) residuals, exactly zero on the rows that the fit passes through."""
        ...


class HasCovariance(FitsWhole, Protocol):
    """Fits all the rows, and has an analytic covariance."""

    def fit(self, design: Design, quantiles: Sequence[float]) -> "Fits":
        """Fit a design at each quantile."""
        ...

    def covariance(
        self, design: Design, quantiles: Sequence[float], fits: "Fits", choice: CovarianceChoice
    ) -> "Sandwich":
        """Estimate the analytic covariance of the coefficients at each quantile."""
        ...


class Inverts(HasCovariance, Protocol):
    """Also gives intervals by rank inversion.

    It takes several designs at once, so that replications can share calls of the solver.
    """

    def fit_each(
        self,
        designs: Sequence[Design],
        quantiles: Sequence[float],
        choices: Sequence[CovarianceChoice],
    ) -> Iterator[tuple["Fits", np.ndarray, "Sandwich"]]:
        """Yield each design's fit, residuals and covariance, doing what they share once."""
        ...

    def invert(
        self,
        designs: Sequence[Design],
        quantiles: Sequence[float],
        asked: Sequence[InversionRequest],
    ) -> Iterator[tuple["Fits", "Inversion"]]:
        """Yield each design's fit, with the intervals and tests found by inverting a rank-score
        test.
        """
        ...


class Refits(FitsWhole, Protocol[Start]):
    """Refits under many weightings. `share` is the part of the rows that a weighting keeps."""

    def fit_full_sample(self, designs: Sequence[Design], quantiles: Sequence[float]) -> list[Start]:
        """Fit each design on all its rows, and keep what its refits will share."""
        ...

    def notices(self, full: Start) -> list[Notice]:
        """Return the warnings that the full-sample fit gives cause for."""
        return []

    def details(self, full: Start) -> EstimatorDetails:
        """Return what the estimator adds to a result's details, such as its first stage."""
        return EstimatorDetails()

    def seconds_per_refit(self, design: Design, share: float = 1.0) -> float:
        """Estimate the seconds of one refit at one quantile, on a `share` of the rows."""
        ...

    def reweighted(self, full: Start, factors: np.ndarray, share: float) -> "Fits":
        """Refit with the weights multiplied by each row of (B, n) factors."""
        ...


class HasInfluence(Refits[Start], Protocol[Start]):
    """Has an influence function: its error is, to first order, a sum over the rows."""

    def influence(self, design: Design, full: Start, index: int, rule: str) -> np.ndarray:
        """Return each row's influence on each reported term, (p, n), at the quantile `index`.

        `rule` names the bandwidth of a density estimate.
        """
        ...


class Perturbs(Refits[Start], HasCovariance, Protocol[Start]):
    """Refits with each cluster's gradient, times a multiplier, added to the objective."""

    def gradients(self, design: Design, full: Start, tested: Sequence[int]) -> list[Gradients]:
        """Return the clusters' gradients at the fit, corrected for fixed effects and ties.

        The first set gives the draws of the `tested` columns.
        """
        ...

    def rows_on_fit(self, start: Start) -> list[int]:
        """Count the rows that the fit passes through, at each quantile."""
        ...

    def perturbed(
        self,
        starts: Sequence[Start],
        multipliers: Sequence["MultiplierMatrix"],
        gradients: Sequence[np.ndarray | None],
    ) -> list["PerturbedFits"]:
        """Refit each full-sample fit with its gradients times each row of its (B, C) multipliers
        added.

        Gradients of None mean the paper's own.
        """
        ...


class SubsetCheck(NamedTuple):
    """How to tell, before any fit, which clusters or pairs give an estimate and how good a one."""

    # A measure of quality for each sample, which is zero if it gives no estimate.
    quality: "Callable[[Samples], np.ndarray]"
    # The error for those: a code, a cause to be given its place, and a remedy.
    fault: tuple[str, str, str]
    # The warnings, given the qualities of the others.
    notices: Callable[[np.ndarray], list[Notice]]


class Overhead(NamedTuple):
    """Seconds that an estimator adds to a small job beside its fits, for `check`'s cost model."""

    job: float = 0.0
    quantile: float = 0.0
    cells: float = 1.0  # a factor on the cost of each cell of the design


class Checks(NamedTuple):
    """What a multi-step estimator does at submission. Its `checks` module holds it as `CHECKS`."""

    # Check a design, and give it the `Setting` that the estimator reads.
    with_setting: Callable[[EstimatorSpec, Design], Design]
    overhead: Overhead
    # For a fit on all the rows: return the design to fit, and its leverage design.
    for_pooled_fit: Callable[[EstimatorSpec, Design], tuple[Design, Design]] | None = None
    # For fits to single clusters: adapt their regressions, whose columns have these names.
    for_subsets: "Callable[[Design, Regressions, list[str]], Regressions] | None" = None
    subset_check: SubsetCheck | None = None
    # Whether it holds a number for each row and quantile, and not only a flag.
    holds_row_values: bool = False


def plain_setting(spec: EstimatorSpec, design: Design) -> Design:
    """Give a design a `Setting` that holds the spec's options and no auxiliary columns."""
    return replace(design, setting=Setting(spec, None, np.empty((design.y.size, 0)), []))
