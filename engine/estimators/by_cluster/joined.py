"""The regressions of several samples as those of one, so that one pass serves them all."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from quantinfer.engine.estimators.by_cluster.regressions import STACK, Regressions


def joinable(models: Mapping[int, Regressions]) -> list[list[int]]:
    """Sort the keys of models into lists whose models can be joined, in a `STACK` of numbers."""
    found: list[list[int]] = []
    # For each kind of model, the list that is being filled and the numbers in it.
    filling: dict[object, tuple[list[int], int]] = {}
    for key, model in models.items():
        kind: object = key
        if model.groups is None and model.setting is None:
            shape = model.x.shape[1], model.subsets.shape[1]
            kind = shape, model.target, model.intercept, model.weights is None
        keys, numbers = filling.get(kind, ([], 0))
        if not keys or numbers + model.x.size > STACK:
            keys, numbers = [], 0
            found.append(keys)
        keys.append(key)
        filling[kind] = keys, numbers + model.x.size
    return found


class Joined:
    """K `models` that are `joinable`, and the one `model` that has all their clusters and subsets.

    Sample k has the rows from `first_rows[k]` and the subsets from `first_subsets[k]`. A single job
    is a stack of one, which copies nothing.
    """

    def __init__(self, models: Sequence[Regressions]) -> None:
        self.models, self.model = models, models[0]
        counts = np.array([(len(m.y), len(m.starts) - 1, len(m.subsets)) for m in models]).T
        self.n_rows, n_clusters, self.n_subsets = counts
        self.first_rows, self._first_clusters, self.first_subsets = counts.cumsum(axis=1) - counts
        if len(models) == 1:
            return
        starts = np.concatenate([model.starts[:-1] for model in models])
        starts += self.first_rows.repeat(n_clusters)
        subsets = np.concatenate([model.subsets for model in models])
        subsets += self._first_clusters.repeat(self.n_subsets)[:, None]
        weights = [model.weights for model in models if model.weights is not None]
        self.model = self.model._replace(
            x=np.concatenate([model.x for model in models]),
            y=np.concatenate([model.y for model in models]),
            weights=np.concatenate(weights) if weights else None,
            starts=np.append(starts, self.n_rows.sum()),
            subsets=subsets,
            balancing=None,
        )

    @cached_property
    def target(self) -> np.ndarray:
        """The target's column."""
        return np.ascontiguousarray(self.model.x[:, self.model.target])

    @cached_property
    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """The target's lowest and highest values in each sample."""
        lowest = np.minimum.reduceat(self.target, self.first_rows)
        return lowest, np.maximum.reduceat(self.target, self.first_rows)

    @cached_property
    def two_valued(self) -> np.ndarray:
        """Marks the samples in which the target has at most two values."""
        lowest, highest = self.extremes
        first = self.target[self.first_rows]
        found = (first == lowest) | (first == highest)
        for k in np.flatnonzero(found).tolist():
            own = self.target[self.first_rows[k] :][: self.n_rows[k]]
            found[k] = ((own == lowest[k]) | (own == highest[k])).all()
        return np.asarray(found)

    def rows_in_use(self) -> np.ndarray:
        """Count each sample's rows that are in any subset."""
        sizes = np.diff(self.model.starts)
        used = np.zeros_like(sizes)
        used[self.model.subsets] = sizes[self.model.subsets]
        return np.add.reduceat(used, self._first_clusters)

    def in_any_subset(self, marks: np.ndarray) -> list[bool]:
        """Say for each sample whether any of its subsets is marked."""
        found: list[bool] = np.logical_or.reduceat(marks, self.first_subsets).tolist()
        return found

    @cached_property
    def own_subsets(self) -> list[slice]:
        """Where each sample's subsets lie among all."""
        ends = self.first_subsets + self.n_subsets
        return list(map(slice, self.first_subsets.tolist(), ends.tolist()))
