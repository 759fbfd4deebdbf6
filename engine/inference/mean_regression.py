"""Least squares on all the rows, which figures show beside the quantile process."""

import numpy as np

from quantinfer.engine.formula import Design
from quantinfer.engine.inference.restrictions import LinearHypothesis

_CELLS_PER_BLOCK = 2**16
# Cross-products square the condition number. A column with less of its own loses too many digits.
_LEAST_OWN_SHARE = 1e-5


def mean_coefficients(
    design: Design, contrasts: LinearHypothesis | None = None
) -> dict[str, float] | None:
    """Return the least squares coefficients of the reported terms and contrasts, by name.

    They come from cross-products of a block of rows at a time. There are none if the design is
    ill-conditioned, or beside an estimator that corrects for what least squares would get wrong
    too.
    """
    if design.setting is not None and design.setting.names:
        return None
    x, y, groups = design.x, design.y, design.groups
    weights = np.ones(len(y)) if design.weights is None else design.weights
    if design.on_effects is not None:
        net = design.on_effects.fit(np.vstack([x.T, y])).residuals
        x, y, groups = net[:-1].T, net[-1], None
    intercept = design.terms[:1] == ["Intercept"]
    # The means by group of each column and of the outcome, or zeros if the model has no constant.
    if groups is not None:
        sums = [np.bincount(groups, weights * column) for column in (*x.T, y)]
        means = np.column_stack(sums) / np.bincount(groups, weights)[:, None]
    else:
        means = np.append(weights @ x, weights @ y)[None] * intercept / weights.sum()
    means, step = means[:, intercept:], max(_CELLS_PER_BLOCK // means.shape[1], means.shape[1])
    products = np.zeros((means.shape[1],) * 2)
    with np.errstate(all="ignore"):
        for start in range(0, len(y), step):
            rows = slice(start, start + step)
            block = np.column_stack([x[rows, intercept:], y[rows]])
            block -= means if groups is None else means[groups[rows]]
            if design.weights is not None:
                block *= np.sqrt(weights[rows, None])
            products += block.T @ block
        lengths = np.sqrt(products.diagonal()[:-1])
        cosines = products[:-1, :-1] / lengths / lengths[:, None]
        try:
            own = np.linalg.cholesky(cosines).diagonal()
        except np.linalg.LinAlgError:
            return None
        slopes = np.linalg.solve(cosines, products[:-1, -1] / lengths) / lengths
    if not ((own > _LEAST_OWN_SHARE).all() and np.isfinite(slopes).all()):
        return None
    found = np.append(means[0, -1] - means[0, :-1] @ slopes, slopes) if intercept else slopes
    named = dict(zip(design.terms[: design.n_reported], found.tolist(), strict=False))
    if contrasts is not None:
        values = contrasts.matrix[0] @ found[: design.n_reported]
        for row in np.flatnonzero(~np.ptp(contrasts.matrix, axis=0).any(axis=1)):
            named[contrasts.names[row]] = float(values[row])
    return named
