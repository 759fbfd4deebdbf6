"""Many samples side by side: resamples of one design, or its clusters. Imports no JAX."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from quantinfer.api_schemas.specs.estimators import EstimatorSpec
from quantinfer.engine.effects import SparseDummies
from quantinfer.engine.estimators.by_cluster.regressions import Regressions
from quantinfer.engine.formula import Design
from quantinfer.engine.stats.densities import densities_at_fit, kernel_widths
from quantinfer.engine.stats.least_squares import Within

if TYPE_CHECKING:
    from quantinfer.engine.solver import Fits

# The arrays of the samples that are estimated together hold about this many numbers.
BLOCK = 2**20


class Samples(NamedTuple):
    """K samples, filled up to n rows with rows of no weight. The arrays may be read-only views."""

    x: np.ndarray  # (K, p, n)
    y: np.ndarray  # (K, n)
    weights: np.ndarray  # (K, n)
    groups: np.ndarray | None  # (K, n)
    auxiliary: np.ndarray  # (K, k, n); see `Setting`
    n_groups: int
    column: int  # of x: the setting's term, if it has one
    options: EstimatorSpec
    rows: np.ndarray  # (K, n), of the design
    dummies: SparseDummies | None = None  # on all the rows of the design

    def within(self, weights: np.ndarray) -> Within:
        """Return each sample's least squares on its terms and effects, under (K, n) weights."""
        dummies = list(map(self.dummies.take, self.rows)) if self.dummies else []
        return Within(self.x, weights, self.groups, self.n_groups, dummies)

    @property
    def instruments(self) -> np.ndarray:
        """The excluded instruments (K, k, n), if the estimator is instrumental."""
        return self.auxiliary

    @property
    def propensity_terms(self) -> np.ndarray:
        """The regressors (K, k, n) of the propensity score, if the estimator is reweighted."""
        return self.auxiliary

    @property
    def censoring_points(self) -> np.ndarray:
        """Each row's censoring points, if the estimator is censored."""
        return self.auxiliary

    def chosen(self, which: np.ndarray) -> "Samples":
        """Return the samples at some positions, which may repeat."""
        x, y, weights, auxiliary = (
            each[which] for each in (self.x, self.y, self.weights, self.auxiliary)
        )
        groups = None if self.groups is None else self.groups[which]
        rows = self.rows[which]
        return self._replace(
            x=x, y=y, weights=weights, groups=groups, auxiliary=auxiliary, rows=rows
        )

    def fitted(self, fits: "Fits") -> np.ndarray:
        """Return the fitted values (K, T, n) of fits (K, T)."""
        values = fits.coefficients @ self.x
        if self.groups is None:
            return values
        return values + np.take_along_axis(fits.effects, self.groups[:, None], axis=2)

    @property
    def others(self) -> np.ndarray:
        """The columns of x, less the endogenous term or treatment."""
        return np.delete(self.x, self.column, axis=1)


def resamples(design: Design, factors: np.ndarray | None = None) -> Samples:
    """Return the design as K samples, its weights multiplied by each row of (K, n) factors.

    With no factors, it is one sample: the design as it is. Rows with a factor of zero are left out.
    """
    assert design.setting is not None
    term = design.setting.term
    column = 0 if term is None else design.terms.index(term)
    factors = np.ones((1, design.y.size)) if factors is None else factors
    if factors.all():
        return _samples(design, None, factors, design.n_groups, column)
    counts = np.count_nonzero(factors, axis=1)
    real = np.arange(max(counts.max(), 1)) < counts[:, None]
    rows, kept = np.zeros(real.shape, np.intp), np.zeros(real.shape)
    rows[real], kept[real] = np.nonzero(factors)[1], factors[factors != 0]
    return _samples(design, rows, kept, design.n_groups, column)


def stack_subsets(model: Regressions, rows: Sequence[np.ndarray]) -> Samples:
    """Return each set of a model's rows as one sample, with fixed effects of its own."""
    counts = np.array([each.size for each in rows])
    real = np.arange(counts.max()) < counts[:, None]
    taken = np.zeros(real.shape, np.intp)
    taken[real] = np.concatenate(rows)
    samples = _samples(model, taken, real.astype(float), 0, model.column)
    if model.groups is None:
        return samples
    groups = np.zeros(real.shape, np.intp)
    groups[real] = np.concatenate(
        [np.unique(model.groups[r], return_inverse=True)[1] for r in rows]
    )
    return samples._replace(groups=groups, n_groups=int(groups.max()) + 1)


def rows_of(model: Regressions, chosen: np.ndarray) -> list[np.ndarray]:
    """List the row numbers of each of the `chosen` subsets."""
    rows = model.rows(chosen)
    return [np.arange(r.start, r.stop) if isinstance(r, slice) else r for r in rows]


def at_once(model: Design | Regressions, n_rows: float, n_quantiles: int) -> int:
    """Count the samples of `n_rows` rows that are estimated in one block."""
    assert model.setting is not None
    width = model.x.shape[1] + model.setting.auxiliary.shape[1] + n_quantiles
    return max(1, int(block_of(model.setting.options) / (max(n_rows, 1) * width)))


def block_of(spec: EstimatorSpec) -> int:
    """Return the numbers in a block. Large ones spare calls of the solver, if there are any."""
    return BLOCK if spec.traits.minimises_check_loss else BLOCK // 2


def _samples(
    model: Design | Regressions,
    rows: np.ndarray | None,
    factors: np.ndarray,
    n_groups: int,
    column: int,
) -> Samples:
    """Gather a model's `rows` (K, n), or all of them, into samples weighted by `factors`."""

    def spread(values: np.ndarray) -> np.ndarray:
        """Give an array whose last axis is the rows a leading one for the samples."""
        values = np.ascontiguousarray(values)
        if rows is None:
            return np.broadcast_to(values, (len(factors), *values.shape))
        return np.moveaxis(values.take(rows, axis=-1), -2, 0)

    assert model.setting is not None
    weights = factors if model.weights is None else factors * spread(model.weights)
    groups = None if model.groups is None else spread(model.groups)
    x, y, auxiliary = map(spread, (model.x.T, model.y, model.setting.auxiliary.T))
    taken = spread(np.arange(model.y.size)) if rows is None else rows
    options, dummies = model.setting.options, model.dummies if isinstance(model, Design) else None
    return Samples(x, y, weights, groups, auxiliary, n_groups, column, options, taken, dummies)


def density_weights(
    residuals: np.ndarray, samples: Samples, quantile: float, rule: str
) -> np.ndarray:
    """Return each row's weight times its density at the fit, for (K, n) residuals of one sample."""
    weights = np.broadcast_to(samples.weights, residuals.shape)
    widths = kernel_widths(residuals, weights, quantile, rule)
    return weights * densities_at_fit(residuals, weights, widths, samples.groups is not None)
