"""Rows that differ only in their outcomes, which a step that reads no outcome can take as one."""

from typing import NamedTuple

import numpy as np

from quantinfer.engine.estimators.samples import Samples
from quantinfer.engine.estimators.within import group_sums
from quantinfer.engine.solver import Problem
from quantinfer.engine.solver.merging import merged


class Cells(NamedTuple):
    members: Samples  # one sample, with a row of each cell
    places: np.ndarray  # (n,): the cell of each of the design's rows

    def of(self, resamples: Samples) -> tuple[Samples, np.ndarray]:
        """Return the cells under each resample's weights, and the cells (K, n) of its rows."""
        count, size, places = len(resamples.y), self.members.y.size, self.places[resamples.rows]
        weights = group_sums(resamples.weights, places + size * np.arange(count)[:, None], size)
        return self.members.chosen(np.zeros(count, np.intp))._replace(weights=weights), places


def cells_of(whole: Samples, labels: np.ndarray) -> Cells | None:
    """Join the rows of one sample whose terms, aids and (n,) labels agree, if that saves much."""
    groups = None if whole.groups is None else whole.groups[0]
    places = merged(Problem(np.vstack([whole.x[0], whole.aids[0]]).T, labels, None, groups))[1]
    if places is None:
        return None
    rows = np.unique(places, return_index=True)[1]
    fields = ("x", "y", "weights", "aids", "rows", *["groups"] * (groups is not None))
    members = {name: getattr(whole, name).take(rows, axis=-1) for name in fields}
    return Cells(whole._replace(**members), places)
