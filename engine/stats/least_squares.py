"""Weighted least squares net of fixed effects, by the Frisch-Waugh-Lovell theorem.

`Within` does the work, for many samples at once, and `LeastSquares` is its view of one sample. Use
these. Four other forms exist because they answer another question:

- `stats.partialling` nets out several sets of fixed effects, for leverage and effective counts.
- `by_cluster.regressions` drops collinear columns in their order, so that the target is the last.
- `quantile_regression.sandwich` factors by QR, since its densities span ten orders of magnitude.
- `inference.mean_regression` reads the rows in blocks, and so never copies a large design.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quantinfer.engine.effects import EffectsRegression, SparseDummies
from quantinfer.engine.formula import Design
from quantinfer.engine.stats.groups import group_sums

# Cross-products cannot tell a smaller eigenvalue of the columns' cosines from zero.
_SINGULAR = 1e-13
# Below this one, a second pass restores the digits that squaring lost.
_WELL_CONDITIONED = 1e-4
# What is left of a column is rounding below this share of its size.
_ROUNDING = 1e-13
# A coefficient is arbitrary when it has this share in a direction that changes no fitted value.
_INVOLVED = 1e-6


class LeastSquaresFits(NamedTuple):
    """The fits of m outcomes in each of K samples."""

    coefficients: np.ndarray  # (K, m, p)
    effects: np.ndarray  # (K, m, G)
    residuals: np.ndarray  # (K, m, n)


class Within:
    """Weighted least squares on K designs `x` (K, p, n), each net of its fixed effects.

    `groups` (K, n) code the fixed effects. `basis` (K, p, n) is `transform` times `x` less its
    `group_means`, and is orthonormal under `shares`, the weights scaled to sum to 1. A collinear
    direction is not `kept`, and is zero in it. `identified` (K, p) marks the coefficients that no
    such direction involves.

    Each sample may have the `dummies` of further fixed effects. They have coefficients after those
    of `x`, but no part in `basis` or `directions`.
    """

    def __init__(
        self,
        x: np.ndarray,
        weights: np.ndarray,
        groups: np.ndarray | None = None,
        n_groups: int = 0,
        dummies: Sequence[SparseDummies] = (),
    ) -> None:
        count, p, _ = x.shape
        self._totals = _or_one(weights.sum(axis=1))[:, None, None]
        self.shares = weights / self._totals[:, 0]
        self._first, self._cells, self._n_groups = x[:, :1], None, n_groups
        self.groups, self._regressions = groups, []
        if groups is not None:
            self._regressions = [
                EffectsRegression(groups[k], n_groups, own, self.shares[k])
                for k, own in enumerate(dummies)
            ]
            self._cells = groups + n_groups * np.arange(count)[:, None]
            self._masses = _or_one(self._by_group(self.shares))
        self.group_means, left = self._centred(x)
        gram = (left * self.shares[:, None]) @ left.mT
        sizes = np.sqrt(gram.diagonal(axis1=1, axis2=2))
        centring = np.tile(np.eye(p), (count, 1, 1))
        if groups is None and p:
            # The first column, which is usually the constant, comes back as it was.
            left[:, 0], centring[:, 1:, 0] = x[:, 0], -self.group_means[:, 1:, 0]
            gram[:, 0] = gram[:, :, 0] = np.matvec(left, self.shares * x[:, 0])
            sizes = np.sqrt(gram.diagonal(axis1=1, axis2=2))
        raw = np.sqrt(np.einsum("kpn,kpn,kn->kp", x, x, self.shares))
        varies = sizes > _ROUNDING * raw
        sizes = _or_one(np.where(varies, sizes, raw))
        scales = varies / sizes
        values, vectors = np.linalg.eigh(gram * scales[:, :, None] * scales[:, None])
        self.kept = values > _SINGULAR
        whitening = _whitening(values, vectors, self.kept) * scales[:, None]
        self.basis = whitening @ left
        if np.any(values[self.kept] < _WELL_CONDITIONED):
            gram = (self.basis * self.shares[:, None]) @ self.basis.mT
            again = np.linalg.inv(np.linalg.cholesky(gram + ~self.kept[:, None] * np.eye(p)))
            self.basis, whitening = again @ self.basis, again @ whitening
        self.transform = whitening @ centring
        idle = (vectors * ~self.kept[:, None]).mT / sizes[:, None] @ centring * sizes[:, None]
        self.identified = np.abs(idle).max(axis=1, initial=0.0) < _INVOLVED
        if dummies:
            self.identified = np.hstack([self.identified, np.ones((count, dummies[0].width), bool)])

    @classmethod
    def of_design(cls, design: Design, weights: np.ndarray) -> "Within":
        """Return the regression on a design's terms and effects under (1, n) weights."""
        groups = None if design.groups is None else design.groups[None]
        dummies = [design.dummies] if design.dummies else []
        return cls(design.x.T[None], weights, groups, design.n_groups, dummies)

    def fit(self, y: np.ndarray) -> LeastSquaresFits:
        """Regress each of m outcomes (K, m, n) on its sample's design."""
        taken, left = self._centred(y)
        loadings = (left * self.shares[:, None]) @ self.basis.mT
        coefficients = loadings @ self.transform
        left -= loadings @ self.basis
        if self._cells is not None:
            effects, dummies = np.split(
                taken - coefficients @ self.group_means, [self._n_groups], axis=2
            )
            return LeastSquaresFits(np.concatenate([coefficients, dummies], axis=2), effects, left)
        coefficients[..., :1] += taken
        return LeastSquaresFits(coefficients, taken[..., :0], left)

    def directions(self) -> np.ndarray:
        """Return (X'WX)⁻¹ x of each row, (K, p, n), net of the fixed effects.

        The coefficients are the sum over the rows of this times w y.
        """
        return self.transform.mT @ self.basis / self._totals

    def _centred(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Subtract the groups' means from (K, m, n) values. Return the means, and what is left.

        With no groups, what is subtracted is the projection on the first column. With dummies, it
        is the fit on all the effects, whose coefficients follow the groups'.
        """
        if self._regressions:
            fits = [each.fit(own) for each, own in zip(self._regressions, values, strict=True)]
            taken = np.array([np.hstack([each.groups, each.dummies]) for each in fits])
            left = fits[0].residuals[None] if len(fits) == 1 else [each.residuals for each in fits]
            return taken, np.asarray(left)
        if self._cells is None:
            first = self._first * self.shares[:, None]
            taken = values @ first.mT / _or_one(np.vecdot(first, self._first))[:, None]
            return taken, values - (taken * self._first if first.shape[1] else 0.0)
        means, left = np.empty((*values.shape[:2], self._n_groups)), np.empty(values.shape)
        for j in range(values.shape[1]):
            means[:, j] = own = self._by_group(values[:, j] * self.shares) / self._masses
            np.subtract(values[:, j], own.take(self._cells), out=left[:, j])
        return means, left

    def _by_group(self, values: np.ndarray) -> np.ndarray:
        """Sum (K, n) values within each sample's groups."""
        assert self._cells is not None
        return group_sums(values, self._cells, self._n_groups)


def _whitening(values: np.ndarray, vectors: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return the map to orthonormal coordinates, from a Gram matrix's eigenvalues and vectors."""
    return (vectors / np.sqrt(np.where(kept, values, np.inf))[:, None]).mT


def _or_one(values: np.ndarray) -> np.ndarray:
    """Replace what is not positive by 1, so that it can be divided by."""
    return np.where(values > 0, values, 1.0)


class LeastSquares:
    """Least squares of any outcomes on one set of (n, p) columns and fixed effects.

    With no `groups` there is still a constant. Collinear columns share their coefficient.
    """

    def __init__(
        self, x: np.ndarray, weights: np.ndarray | None, groups: np.ndarray | None
    ) -> None:
        self.weights = np.ones(len(x)) if weights is None else weights
        self.groups = groups
        codes = np.zeros(len(x), np.intp) if groups is None else groups
        n_groups = int(codes.max()) + 1
        # Measured from a row of its group, a column that the effects span is exactly zero.
        member = np.zeros(n_groups, np.intp)
        member[codes] = np.arange(len(x))
        columns = np.subtract(x.T, x[member[codes]].T, order="C")
        if groups is None:
            self._within = Within(np.vstack([np.ones(len(x)), columns])[None], self.weights[None])
        else:
            self._within = Within(columns[None], self.weights[None], codes[None], n_groups)
        self._n_constants = int(groups is None)
        self.rank = int(self._within.kept.sum()) - self._n_constants
        self.df = len(x) - self.rank - n_groups

    @property
    def basis(self) -> np.ndarray:
        """Rows (r, n), orthonormal under the weights, that span the model but for its `groups`."""
        return self._within.basis[0, self._within.kept[0]] / np.sqrt(self.weights.sum())

    def coefficients(self, y: np.ndarray) -> np.ndarray:
        """Return the slopes (p,) of one outcome."""
        return self._within.fit(y[None, None]).coefficients[0, 0, self._n_constants :]

    def directions(self) -> np.ndarray:
        """Return each row's part (p, n) in the slopes, for a unit of its weighted outcome."""
        return self._within.directions()[0, self._n_constants :]

    def residuals(self, y: np.ndarray) -> np.ndarray:
        """Return the residuals of an outcome (n,), or of several (B, n)."""
        return self._within.fit(np.atleast_2d(y)[None]).residuals.reshape(y.shape)
