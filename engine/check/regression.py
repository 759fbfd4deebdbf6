"""Least squares of many outcomes on the same columns and fixed effects."""

import numpy as np

# Directions in which the columns' cosines have less than this share of the largest are collinear.
_COLLINEAR = 1e-10
_ROBUST_STEPS = 10
_CLIPPED_AT = (0.2, 0.8)


def group_means(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Give each row the mean of its group. Every code up to the largest occurs."""
    return (np.bincount(groups, values) / np.bincount(groups))[groups]


class MeanRegression:
    """Collinear columns share their coefficient. With no `groups` there is still a constant."""

    def __init__(self, x: np.ndarray, groups: np.ndarray | None) -> None:
        self.x = x
        self._groups = np.zeros(len(x), np.intp) if groups is None else groups
        self._within = np.empty(x.shape, order="F")
        self._norms = np.empty(x.shape[1])
        for j, column in enumerate(x.T):
            left = self._demeaned(column - column[0])
            varies = np.abs(left).max() > _COLLINEAR * np.ptp(column)
            self._norms[j] = np.linalg.norm(left) if varies else np.inf
            self._within[:, j] = left / self._norms[j]
        cosines = self._within.T @ self._within
        self._inverse = np.linalg.pinv(cosines, _COLLINEAR, hermitian=True)
        self.rank = round(float(np.sum(self._inverse * cosines)))
        self.freedom = len(x) - self.rank - int(self._groups.max()) - 1

    def coefficients(self, y: np.ndarray) -> np.ndarray:
        return self._inverse @ (y @ self._within) / self._norms

    def residuals(self, y: np.ndarray) -> np.ndarray:
        return self._demeaned(y) - self._within @ (self._inverse @ (y @ self._within))

    def robust_fit(self, y: np.ndarray) -> np.ndarray:
        """Return Huber's fitted values: a long tail would blur the means of small groups."""
        left = self.residuals(y)
        for _ in range(_ROBUST_STEPS):
            clipped = np.clip(left, *np.quantile(left, _CLIPPED_AT))
            left -= clipped - self.residuals(clipped)
        return y - left

    def without(self, fitted: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Take from fitted values what the marked columns add to them."""
        return fitted - self.x[:, columns] @ self.coefficients(fitted)[columns]

    def _demeaned(self, values: np.ndarray) -> np.ndarray:
        return values - group_means(values, self._groups)
