"""Staggered adoption: each cohort is compared with the never treated over its own periods.

A control cluster is fitted once for each cohort, as if it had adopted with it. No treated cluster
serves as a control, so effects that differ between cohorts or grow over time do no harm.
"""

from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.limits import Limits
from quantinfer.engine.estimators.by_cluster.regressions import Regressions
from quantinfer.engine.methods.placebo.adoption import Adoption
from quantinfer.engine.stats.groups import is_dummy


class Cohorts(NamedTuple):
    """The cluster and the cohort of each regression, in the order of the clusters."""

    clusters: np.ndarray
    cohorts: np.ndarray

    def chosen(self, kept: np.ndarray) -> "Cohorts":
        """Keep the regressions that are marked."""
        return Cohorts(self.clusters[kept], self.cohorts[kept])


class Companions(NamedTuple):
    """The other terms that follow a policy's schedule, such as an event study's other dummies."""

    columns: list[int]
    values: np.ndarray  # (cohorts, periods, columns)
    exposed: np.ndarray  # by cluster: not treated by the tested term, but by one of these


def companions_of(model: Regressions, candidates: range, adoption: Adoption) -> Companions:
    """Find the columns that the cohort and the period determine, and that controls lack.

    Unless a control cluster gets them too, its baseline is all its other periods while a treated
    cluster's is the reference period, and any trend in the spread shows as an effect.
    """
    timing, treated, on = adoption.timing, adoption.treated, adoption.post
    assert timing is not None
    assert on is not None
    owners = np.arange(treated.size).repeat(np.diff(model.starts))
    rows = np.flatnonzero(timing.cohorts[owners] >= 0)
    cells = timing.cohorts[owners[rows]], timing.periods.codes[rows]
    seen = np.zeros(timing.schedules.shape, bool)
    seen[cells] = True
    # As in the schedules, a period in which a cohort is not seen is like the one before.
    latest = np.maximum.accumulate(np.where(seen, np.arange(len(seen[0])), 0), axis=1)
    columns, tables, exposed = [], [], np.zeros(treated.size, bool)
    for column in candidates:
        values, table = model.x[:, column], np.zeros(seen.shape)
        table[cells] = values[rows]
        others = ~treated & (np.bincount(owners, values != 0) > 0)
        if not np.array_equal(table[cells], values[rows]) or others[~treated].all():
            continue
        # A term that untreated clusters have too is another policy, unless it excludes this one.
        if others.any() and (values[on].any() or not is_dummy(values)):
            continue
        columns.append(column)
        tables.append(np.take_along_axis(table, latest, axis=1))
        exposed |= others
    return Companions(columns, np.stack(tables, -1) if tables else np.zeros(0), exposed)


def by_cohort(
    model: Regressions, column: int, adoption: Adoption, companions: Companions, limits: Limits
) -> tuple[Regressions, Cohorts]:
    """Repeat each control cluster once for every cohort, with that cohort's schedule in `column`
    and in its `companions`. Clusters that are exposed to the latter are left out.
    """
    timing, treated = adoption.timing, adoption.treated
    assert timing is not None
    assert adoption.post is not None
    copies = np.where(treated, 1, len(timing.schedules)) * ~companions.exposed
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
    if companions.columns:
        controls = np.flatnonzero(~treated[clusters].repeat(sizes))
        cells = cohorts.repeat(sizes)[controls], timing.periods.codes[rows[controls]]
        x[controls[:, None], companions.columns] = companions.values[cells]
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
