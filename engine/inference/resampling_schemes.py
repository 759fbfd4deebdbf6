"""How resamples are drawn. Each is a factor on every row's weight, zero for the rows left out."""

from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.specs.subsampling import Sampling
from quantinfer.engine.data.messages import quote
from quantinfer.engine.formula import Design
from quantinfer.engine.inference.permutations import choose_within
from quantinfer.engine.inference.randomness import generator, uniforms
from quantinfer.engine.inference.shared_draws import SharedUnits


class Scheme(NamedTuple):
    """A way to draw resamples of units, within strata.

    Units are rows, clusters or periods, and `units` maps rows to them.

    `strata` has a code for each unit, and `counts` the number of units drawn from each stratum.
    With a `second` dimension of clusters, a row's factor is the product of two that are drawn
    apart: the pigeonhole bootstrap (Owen 2007; Davezies, D'Haultfœuille and Guyonvarch 2021).
    """

    sampling: Sampling
    units: np.ndarray
    strata: np.ndarray
    counts: np.ndarray
    second: "Scheme | None" = None

    @property
    def size(self) -> int:
        """The number of units in a resample, the paper's b."""
        return int(self.counts.sum())

    @property
    def n_blocks(self) -> int:
        """The number of overlapping blocks of `size` periods."""
        return self.strata.size - self.size + 1

    @property
    def scale(self) -> float:
        """The factor that gives a draw's deviation from the estimate the variance of the estimate.

        Without strata it is √(b/n) with replacement and √(b/(n - b)) without. With strata, the
        variances of a total are added over them, which undoes the rounding of their counts and the
        variance that a small stratum loses to its own mean.
        """
        if self.sampling == "scores":
            return 1.0
        n, sizes = self.strata.size, np.bincount(self.strata).astype(float)
        if self.sampling == "exponential":
            return np.sqrt(n * (n - 1) / (n + 1) / np.sum(sizes * (sizes - 1) / (sizes + 1)))
        if self.sampling in ("with_replacement", "pairs"):
            return np.sqrt((n - 1) / np.sum(sizes * (sizes - 1) / self.counts))
        return np.sqrt(n / np.sum(sizes * (sizes - self.counts) / self.counts))

    def drawn(
        self, seed: int, start: int, stop: int, shared: SharedUnits | None = None
    ) -> np.ndarray:
        """Return the rows' weight factors (B, n) in draws `start` to `stop`.

        `shared` suits the schemes in which each unit has a uniform of its own: exponential weights,
        and subsamples without replacement.
        """
        if shared is not None:
            return self._factors(shared.uniforms(seed, "subsamples", start, stop))
        return self._factors(uniforms(seed, "subsamples", start, stop, self._width))

    def redrawn(
        self, seed: int, draws: np.ndarray, attempt: int, shared: SharedUnits | None = None
    ) -> np.ndarray:
        """Return new weight factors for these draws, on a given `attempt` to replace
        singular ones.
        """
        if shared is not None:
            keys = [shared.fresh(seed, "redraws", draw, attempt) for draw in draws.tolist()]
            return self._factors(np.array(keys))
        streams = [generator(seed, "redraws", draw, attempt) for draw in draws.tolist()]
        return self._factors(np.array([stream.random(self._width) for stream in streams]))

    def blocks(self, firsts: np.ndarray) -> np.ndarray:
        """Return the factors of the blocks that begin at these periods."""
        since = self.units[None] - firsts[:, None]
        return ((since >= 0) & (since < self.size)).astype(float)

    @property
    def _width(self) -> int:
        """The number of uniforms that one draw takes."""
        if self.second is not None:
            return self.strata.size + self.second.strata.size
        if self.sampling == "blocks":
            return 1
        return self.size if self.sampling == "with_replacement" else self.strata.size

    def _factors(self, keys: np.ndarray) -> np.ndarray:
        """Turn each draw's uniforms into the rows' weight factors (B, n)."""
        if self.second is not None:
            own, other = np.hsplit(keys, [self.strata.size])
            return self._replace(second=None)._factors(own) * self.second._factors(other)
        if self.sampling == "blocks":
            return self.blocks((keys[:, 0] * self.n_blocks).astype(np.intp))
        sizes = np.bincount(self.strata)
        if self.sampling == "exponential":
            factors = -np.log1p(-keys)
            totals = np.array([np.bincount(self.strata, row) for row in factors])
        elif self.sampling == "without_replacement":
            factors, totals = choose_within(keys, self.strata, self.counts), self.counts[None]
        else:
            factors, totals = self._times_drawn(keys, sizes), self.counts[None]
        # Every stratum keeps its share of the weight, or the draws would centre somewhere else.
        rates = sizes[None] * (self.size / self.strata.size) / totals
        factors = factors * (rates if sizes.size == 1 else rates.take(self.strata, axis=1))
        if self.units.size == self.strata.size and (np.diff(self.units) == 1).all():
            return factors
        return factors.take(self.units, axis=1)

    def _times_drawn(self, keys: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Count how often each unit is drawn with replacement within its stratum, (B, units)."""
        firsts, spans = (np.repeat(each, self.counts) for each in (np.cumsum(sizes) - sizes, sizes))
        members = np.argsort(self.strata, kind="stable")
        counts = np.empty((len(keys), self.strata.size))
        # A draw at a time, since one draw's arrays stay in the cache.
        for row, own in zip(counts, keys, strict=True):
            picks = (own * spans).astype(np.intp)
            row[:] = np.bincount(
                picks if sizes.size == 1 else members[firsts + picks], None, row.size
            )
        return counts


def build_scheme(sampling: Sampling, units: np.ndarray, strata: np.ndarray, size: int) -> Scheme:
    """Build a scheme of about `size` units, shared among the strata in proportion, one at least to
    each.
    """
    sizes = np.bincount(strata)
    counts = np.floor(sizes * size / strata.size + 0.5).astype(np.intp)
    if sampling == "without_replacement":
        counts = np.minimum(counts, sizes - 1)
    return Scheme(sampling, units, strata, np.maximum(counts, 1))


def unit_strata(design: Design, units: np.ndarray) -> np.ndarray:
    """Return each unit's stratum, given each row's unit. Refuse a cluster that spans strata."""
    strata = np.zeros(units.max() + 1, dtype=np.intp)
    if "strata" not in design.labels:
        return strata
    codes = design.labels["strata"].codes
    strata[units] = codes
    split = units[strata[units] != codes]
    if design.clusters is not None and split.size:
        message = (
            f"Cluster {quote(design.clusters.names[split[0]])} has rows in more than one stratum, "
            "but a cluster is drawn whole. Use strata that are the same throughout each cluster."
        )
        raise InputError("cluster_spans_strata", message, "strata")
    return strata
