"""Staggered adoption: each cohort is compared with the never treated over its own periods.

A control cluster is fitted once for each cohort, as if it had adopted with it. No treated cluster
serves as a control, so effects that differ between cohorts or grow over time do no harm.
"""

from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.limits import Limits
from quantinfer.engine.estimators.by_cluster.regressions import Regressions
from quantinfer.engine.methods.placebo.adoption import Adoption


class Cohorts(NamedTuple):
    """The cluster and the cohort of each regression, in the order of the clusters."""

    clusters: np.ndarray
    cohorts: np.ndarray

    def chosen(self, kept: np.ndarray) -> "Cohorts":
        """Keep the regressions that are marked."""
        return Cohorts(self.clusters[kept], self.cohorts[kept])


def by_cohort(
    model: Regressions, column: int, adoption: Adoption, limits: Limits
) -> tuple[Regressions, Cohorts]:
    """Repeat each control cluster once for every cohort, with that cohort's schedule in
    `column`.
    """
    timing, treated = adoption.timing, adoption.treated
    assert timing is not None
    assert adoption.post is not None
    copies = np.where(treated, 1, len(timing.schedules))
    clusters = np.arange(treated.size).repeat(copies)
    turns = np.arange(clusters.size) - (np.cumsum(copies) - copies)[clusters]
    cohorts = np.where(treated[clusters], timing.cohorts[clusters], turns)
    sizes = np.diff(model.starts)[clusters]
    starts = np.append(0, np.cumsum(sizes))
    what = "With the controls fitted once for each date of adoption, the design has {} cells"
    limits.enforce("max_cells", int(starts[-1]) * model.x.shape[1], what, "time")
    rows = np.arange(starts[-1]) + (model.starts[clusters] - starts[:-1]).repeat(sizes)
    x = model.x[rows]
    placebo = timing.schedules[cohorts.repeat(sizes), timing.periods.codes[rows]]
    x[:, column] = np.where(treated[clusters].repeat(sizes), adoption.post[rows], placebo)
    repeated = model._replace(
        x=x,
        y=model.y[rows],
        weights=None if model.weights is None else model.weights[rows],
        groups=None if model.groups is None else model.groups[rows],
        setting=model.setting and model.setting.take(rows),
        starts=starts,
        subsets=np.arange(clusters.size)[:, None],
    )
    return repeated, Cohorts(clusters, cohorts)


def merged(
    fitted: Cohorts, treated: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return one curve a cluster, and how many times noisier a treated one is than a control's.

    A control's curve is its mean over the treated clusters' schedules. A treated cluster's is
    moved by what its schedule does to the controls, so that only its own change sets it apart.
    """
    own = treated[np.unique(fitted.clusters, return_inverse=True)[1]]
    controls = values[~own].reshape(np.count_nonzero(~treated), -1, values.shape[1])
    shares = np.bincount(fitted.cohorts[own], minlength=controls.shape[1]) / own.sum()
    curves = np.empty((treated.size, values.shape[1]))
    curves[~treated] = shares @ controls
    usual = controls.mean(axis=0)
    curves[treated] = values[own] - (usual - shares @ usual)[fitted.cohorts[own]]
    single, averaged = shares @ controls.var(axis=0), curves[~treated].var(axis=0)
    # A mean of independent estimates is this much less noisy, and one of dependent ones less so.
    most = 1 / (shares @ shares)
    ratio = np.divide(single, averaged, out=np.ones_like(single), where=averaged > 1e-12 * single)
    return curves, np.clip(ratio, 1, most)
