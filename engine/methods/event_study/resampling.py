"""How clusters are resampled, and how much the resamples can say of each effect's variance.

From a stratum of m clusters, m - 1 are drawn with replacement (Rao and Wu 1988). That keeps every
cohort, and the variance of a mean is unbiased even if m is 2.
"""

from typing import NamedTuple

import numpy as np

from quantinfer.engine.data.column import renumber
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.formula import Design
from quantinfer.engine.inference.resampling_schemes import Scheme
from quantinfer.engine.methods.event_study.cohorts import Effect, Panel

# Of rows in one cluster and period, in the working model.
_CORRELATION = 0.2


class Precision(NamedTuple):
    """Each is (E,), by effect, from the design alone."""

    # The share of the variance that resamples show. A lone cluster shows none of its own.
    shown: np.ndarray
    # Satterthwaite's degrees of freedom of the resamples' variance.
    df: np.ndarray

    @property
    def in_doubt(self) -> bool:
        """Whether lone clusters hide most of the overall effect's variance."""
        return bool(self.shown[0] < rules.SHOWN_VARIANCE)

    @property
    def has_intervals(self) -> np.ndarray:
        """Mark the effects whose variance is mostly shown. The rest of it is taken to be alike.

        In a design that is `in_doubt` anyway, it is enough that any is shown.
        """
        return self.shown > 0 if self.in_doubt else self.shown >= rules.SHOWN_VARIANCE


def cohort_scheme(design: Design, panel: Panel) -> tuple[Scheme, np.ndarray]:
    """Return the scheme that draws a factor for each cluster, and each row's cluster.

    The strata are the cohorts, and those of a single cluster are pooled. A cluster that holds
    several cohorts goes with the earliest. With no clusters, rows are drawn by cohort and period.
    """
    never = len(panel.periods.names)
    if design.clusters is None:
        units, strata = np.arange(design.y.size), panel.cohorts * never + panel.periods.codes
    else:
        units, strata = design.clusters.codes, np.full(len(design.clusters.names), never + 1)
        np.minimum.at(strata, units, np.where(panel.cohorts > 0, panel.cohorts, never + 1))
        strata[(np.bincount(strata)[strata] == 1) & (strata < never)] = 0
    strata = renumber(strata)[1]
    counts = np.maximum(np.bincount(strata) - 1, 1)
    return Scheme("with_replacement", np.arange(strata.size), strata, counts), units


def precision(design: Design, panel: Panel, strata: np.ndarray, units: np.ndarray) -> Precision:
    """Work out what the resamples show of each effect, were it a difference in means.

    Each cluster's mean in each period is taken to have an independent error, from rows that are
    equally correlated. This is Bell and McCaffrey's (2002) working model.
    """
    n_periods = len(panel.periods.names)
    weights = np.ones(units.size) if design.weights is None else design.weights
    weights = weights / weights.mean()
    totals = np.array([weights[rows].sum() for rows in panel.samples])
    # A block is a cohort in a period, and a piece is a cluster's rows in a block.
    blocks = renumber(panel.cohorts * n_periods + panel.periods.codes)[1]
    n_blocks = int(blocks.max()) + 1
    members = [np.flatnonzero(np.bincount(blocks[rows])) for rows in panel.samples]
    keys, firsts, pieces = np.unique(
        units.astype(np.int64) * n_blocks + blocks, return_index=True, return_inverse=True
    )
    owners, own_blocks = np.divmod(keys, n_blocks)
    shared = _CORRELATION
    noise = shared * np.bincount(pieces, weights) ** 2
    noise += (1 - shared) * np.bincount(pieces, weights**2)
    waves = renumber(strata[owners] * n_periods + panel.periods.codes[firsts])[1]
    sizes = np.bincount(strata)

    def of(effect: Effect) -> tuple[float, float]:
        """Return the share that is shown, and the degrees of freedom."""
        loadings = np.zeros(n_blocks)
        for index, fraction in zip(effect.cells, effect.fractions, strict=True):
            cell = panel.cells[index]
            for sample, sign in zip(cell.samples, (-1, 1, 1, -1), strict=True):
                mass = fraction * totals[cell.treated_before]
                loadings[members[sample]] += sign * mass / totals[sample]
        variances = loadings[own_blocks] ** 2 * noise
        # Of k clusters that count in a period, in a stratum of m, (1 - 1/k) m / (m - 1) is shown.
        k = np.maximum(np.bincount(waves, variances > 0)[waves], 1)
        m = sizes[strata[owners]]
        kept = np.minimum((1 - 1 / k) * m / np.maximum(m - 1, 1), 1.0)
        by_cluster = np.bincount(owners, variances * kept, strata.size)
        by_stratum = np.bincount(strata, by_cluster)
        if not (used := by_stratum > 0).any():
            return 0.0, 1.0
        effective = by_stratum[used] ** 2 / np.bincount(strata, by_cluster**2)[used]
        spread = np.sum(by_stratum[used] ** 2 / np.maximum(effective - 1, 1))
        return by_stratum.sum() / variances.sum(), by_stratum.sum() ** 2 / spread

    return Precision(*np.array([of(effect) for effect in panel.effects]).T)
