"""Random designs for `event_study`. In each, the chosen estimator's model holds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from quantinfer.engine.stats.quantiles import empirical_distribution

# The fewest and the most clusters in a cohort.
COHORTS = {"lone": (1, 2), "two or three": (2, 3), "several": (5, 9), "many": (15, 30)}
_QUANTILES = ([0.5], [0.25, 0.5, 0.75], [0.1, 0.5, 0.9], [k / 10 for k in range(1, 10)])
# The rows of the sample that stands for the population.
_POPULATION = 300_000


@dataclass(frozen=True)
class EventDesign:
    """Clusters over time. `cohorts` has the period of adoption and the size of each."""

    layout: str  # panel (a row for each cluster and period), cross-sections, or independent rows
    periods: int
    cohorts: tuple[tuple[int, int], ...]
    never: int  # clusters that never adopt
    rows: int  # of a typical cluster in a period
    unequal: bool  # in size
    gaps: bool  # a tenth of the clusters' periods are missing
    shock: float  # the share of the errors' variance that a cluster's rows share in a period
    persistence: float  # of those shocks
    errors: str
    spread_trend: float  # the last period's spread, over the first's
    treated_spread: float  # the adopters' spread, over the others'
    recorded: str
    jitter: bool
    weights: bool
    control: str | None  # a control that is `fixed` in each cluster, or `drifting`
    effect: bool  # one that grows with time and differs between clusters
    estimator: str
    control_group: str
    quantiles: tuple[float, ...]
    alternative: str

    @property
    def sound(self) -> bool:
        """Whether a reader would expect no doubt: the outcome is continuous, and there are ten
        clusters or more on each side.
        """
        many = min(self.never, sum(size for _, size in self.cohorts)) >= 10
        return self.recorded == "exactly" and (many or self.layout == "independent rows")

    @property
    def has_small_cohorts(self) -> bool:
        """Whether every cohort has two or three clusters."""
        return all(size in (2, 3) for _, size in self.cohorts)

    def spec(self) -> dict[str, Any]:
        """Return the job, with fewer draws and regressions than the defaults."""
        return {
            "method": "event_study",
            "formula": "y ~ policy + x" if self.control else "y ~ policy",
            "group" if self.layout == "independent rows" else "cluster": "unit",
            "time": "period",
            "weights": "w" if self.weights else None,
            "jitter": self.jitter,
            "estimator": self.estimator,
            "control_group": self.control_group,
            "quantiles": list(self.quantiles),
            "alternative": self.alternative,
            "regressions": 10,
            "draws": 99,
        }

    def columns(self, rng: np.random.Generator, copies: int = 1) -> dict[str, np.ndarray]:
        """Draw a dataset, with `copies` times as many clusters. `y0` is the untreated outcome."""
        dates, sizes = zip(*self.cohorts, (self.periods, self.never), strict=True)
        date = np.repeat(dates, np.array(sizes) * copies)
        shape = date.size, self.periods
        counts = np.full(shape, self.rows)
        if self.unequal:
            counts = np.ceil(counts * rng.lognormal(-0.3, 0.8, (date.size, 1))).astype(int)
        if self.gaps:
            counts *= rng.random(shape) > 0.1
        unit, period = np.divmod(np.arange(counts.size).repeat(counts.ravel()), self.periods)
        adopts, elapsed = date[unit] < self.periods, period / (self.periods - 1)

        shocks = rng.normal(size=shape)
        for t in range(1, self.periods):
            fresh = np.sqrt(1 - self.persistence**2) * shocks[:, t]
            shocks[:, t] = self.persistence * shocks[:, t - 1] + fresh
        u = np.sqrt(self.shock) * shocks[unit, period]
        u += np.sqrt(1 - self.shock) * self._errors(rng, unit.size)
        u *= np.where(adopts, self.treated_spread, 1.0)
        if self.layout != "independent rows":
            u += (1.5 if self.layout == "panel" else 0.3) * rng.normal(size=date.size)[unit]
        # Earlier adopters are higher. Changes-in-changes stretches that gap with the spread.
        level, spread = 0.5 * (1 - date[unit] / self.periods), self.spread_trend**elapsed
        y0 = spread * (level + u) if self.estimator == "changes_in_changes" else level + spread * u
        y0 += 0.7 * elapsed

        x = rng.normal(size=date.size)[unit] if self.layout == "panel" else rng.normal(size=u.size)
        x += 0.4 * adopts
        if self.control == "drifting":
            x += 0.5 * elapsed * adopts + 0.3 * rng.normal(size=u.size)
        if self.control:
            y0 += (0.3 + 0.7 * elapsed) * x
        since = np.where(adopts, period - date[unit], -self.periods)
        gains = rng.gamma(2, 0.15, u.size)[
            slice(None) if self.layout == "independent rows" else unit
        ]
        y = y0 + self.effect * (since >= 0) * (1 + since) * gains
        return {
            "y": self._recorded(y),
            "y0": y0,
            "policy": 1.0 * (since >= 0),
            "since": since,
            "unit": unit,
            "period": period,
            "x": x,
            "w": rng.lognormal(0, 0.5, u.size),
        }

    def truth(self) -> dict[int, np.ndarray]:
        """Return the quantile effects at each event time from 0 on, in a very large sample."""
        if not self.effect:
            return {}
        n_clusters = self.never + sum(size for _, size in self.cohorts)
        copies = _POPULATION // (n_clusters * self.rows * self.periods)
        drawn, levels = self.columns(np.random.default_rng(0), copies), np.array(self.quantiles)
        found = {}
        for since in range(drawn["since"].max() + 1):
            actual, untreated = (
                empirical_distribution(drawn[name][drawn["since"] == since], None).quantiles(levels)
                for name in ("y", "y0")
            )
            found[since] = actual - untreated
        return found

    def _errors(self, rng: np.random.Generator, size: int) -> np.ndarray:
        if self.errors == "heavy-tailed":
            return rng.standard_t(4, size) / np.sqrt(2)
        return rng.exponential(size=size) - 1 if self.errors == "skewed" else rng.normal(size=size)

    def _recorded(self, y: np.ndarray) -> np.ndarray:
        if self.recorded == "rating":
            return np.round(y + 3).clip(1, 7)
        if self.recorded == "count":
            return np.floor(np.exp(0.5 + 0.6 * y))
        return np.maximum(y + 0.8, 0) if self.recorded == "floored" else y


def draw_event_design(seed: int, number: int) -> EventDesign:
    """Draw the design that has a `number` among those of a seed."""
    rng = np.random.default_rng([seed, number, 2])

    def pick(*options: Any) -> Any:
        return options[rng.integers(len(options))]

    def chance(share: float) -> bool:
        return bool(rng.random() < share)

    layout = pick(*["panel"] * 4, *["cross-sections"] * 5, "independent rows")
    control = pick("fixed", "drifting") if chance(0.2) else None
    # Regressions take far longer, so designs with a control are smaller.
    periods = pick(2, 3) if control else pick(2, 3, 4, 5, 6)
    dates = np.sort(rng.permutation(np.arange(1, periods))[: pick(1, 2, 3, 4)]).tolist()
    fewest, most = COHORTS[pick("lone", *["two or three"] * 3, "several", "several", "many")]
    sizes, never = rng.integers(fewest, most + 1, len(dates)).tolist(), pick(4, 12, 25, 40)
    rows = pick(6, 12) if sum(sizes) + never > 40 else pick(8, 20)
    if control:
        rows = 6
    if layout == "panel":
        rows, never = 1, pick(15, 30, 60, 150)
        sizes = [2 * size for size in sizes] if fewest >= 15 else sizes
    elif layout == "independent rows":
        rows, never, sizes = 60 if control else pick(60, 120), 1, [1] * len(dates)
    clustered = layout != "independent rows"
    recorded = pick(*["exactly"] * 9, "rating", "count", "floored")
    estimator = pick("changes_in_changes", "changes_in_changes", "quantile_did")
    if recorded == "count" and (control or estimator == "quantile_did"):
        recorded = "rating"  # A count grows exponentially, which neither model allows.
    spread_trend = pick(1.0, 1.3, 1.65)
    # With a spread that trends, quantile DiD holds only for groups of the same spread.
    may_differ = estimator == "changes_in_changes" or spread_trend == 1
    return EventDesign(
        layout=layout,
        periods=periods,
        cohorts=tuple(zip(dates, sizes, strict=True)),
        never=never,
        rows=rows,
        unequal=rows > 1 and chance(0.4),
        gaps=clustered and fewest >= 5 and chance(0.25),
        shock=pick(0.02, 0.1, 0.3) if rows > 1 and clustered else 0.8 * clustered,
        persistence=pick(0.0, 0.5, 0.9),
        errors=pick("normal", "heavy-tailed", "skewed"),
        spread_trend=spread_trend,
        treated_spread=pick(1.0, 1.0, 0.6, 1.3) if may_differ else 1.0,
        recorded=recorded,
        jitter=recorded in ("rating", "count") and chance(0.4),
        weights=chance(0.25),
        control=control,
        effect=recorded == "exactly" and chance(0.2),
        estimator=estimator,
        control_group=pick("not_yet_treated", "not_yet_treated", "never_treated"),
        quantiles=tuple(pick(*_QUANTILES)),
        alternative=pick(*["two_sided"] * 4, "greater", "less"),
    )
