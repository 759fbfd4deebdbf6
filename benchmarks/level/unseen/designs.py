"""Designs drawn at random, in each of which the tested term has no effect beyond its null.

A design is a layout of rows, a law of the errors, the links between the two, and a question. The
terms that are not tested have real effects. Before an outcome is rounded, its conditional
quantiles are linear in the model's terms. This module needs only NumPy, so that any release can be
run on the same data.
"""

from dataclasses import MISSING, dataclass, fields
from typing import Any

import numpy as np

Columns = dict[str, np.ndarray]
DECILES = tuple(k / 10 for k in range(1, 10))

# Each feature's values, with their relative frequencies.
_LAYOUTS = {
    "rows": 28,  # independent rows
    "between": 20,  # whole clusters are treated
    "within": 16,  # rows are treated within clusters
    "two_by_two": 7,  # a difference in differences of independent rows
    "panel": 10,  # clusters over periods, some of which adopt a policy at one date
    "staggered": 8,  # at three dates
    "event_study": 5,  # the same, with a term for each event time
    "two_way": 6,  # rows share shocks with two crossed sets of clusters
}
_PANELS = ("panel", "staggered", "event_study")
_ERRORS = {"normal": 4, "student": 2, "lognormal": 2, "exponential": 1, "two_modes": 1}
_OUTCOMES = {"continuous": 14, "rounded": 2, "rating": 1, "count": 1, "binary": 1, "zeros": 1}
_QUANTILES = {(0.5,): 5, (0.25, 0.5, 0.75): 6, (0.1, 0.5, 0.9): 5, (0.9,): 2, DECILES: 1}
_ESTIMATORS = {"quantile_regression": 12, "rif": 1, "reweighted": 1, "moments": 1}
# A censored outcome is recorded as this when it is lower, as about a fifth of the rows are.
_FLOOR = -0.8


@dataclass(frozen=True)
class RandomDesign:
    """The features of one design. Each default is the plainest value."""

    layout: str
    rows: int
    quantiles: tuple[float, ...]
    clusters: int = 0
    periods: int = 0
    treated_share: float = 0.5
    dose: bool = False  # the treatment has many values
    controls: int = 0
    skewed_controls: bool = False  # lognormal, so that a few rows have much leverage
    fixed_effects: bool = False
    errors: str = "normal"
    outcome: str = "continuous"
    correlation: float = 0.0  # within clusters
    # The standard deviation of the log of a cluster's size, and of a row's weight.
    size_spread: float = 0.0
    weight_spread: float = 0.0
    # The links between the design and the errors.
    confounded: bool = False  # the first control predicts the treatment
    informative_sizes: bool = False  # a cluster's size grows with its shock
    # With an instrument, the errors help to decide the treatment. This is the instrument's weight.
    instrument: float = 0.0
    spread_by: str = ""  # control, cluster, period, or arm if only the median is tested
    # The question.
    tested: str = "effect"  # or the interaction with a control, or the contrast of two arms
    alternative: str = "two_sided"
    null: float = 0.0
    estimator: str = "quantile_regression"

    def features(self) -> dict[str, Any]:
        """Return those that differ from the plainest design."""
        return {
            each.name: getattr(self, each.name)
            for each in fields(self)
            if each.default is MISSING or getattr(self, each.name) != each.default
        }

    @property
    def sound(self) -> bool:
        """Whether the design is one on which the papers' own theory should be at ease."""
        plain = self.outcome == "continuous" and self.estimator == "quantile_regression"
        plain = plain and not self.instrument
        even = self.treated_share >= 0.3 and not (self.informative_sizes or self.skewed_controls)
        many = self.clusters == 0 or (self.clusters >= 30 and self.size_spread <= 0.5)
        return plain and even and many and self.controls <= 3 and self.layout != "event_study"

    def request(self) -> dict[str, Any]:
        """Return what the user asks of advice."""
        terms = {"effect": ["d"], "interaction": ["d", "d:x0"], "contrast": ["d", "other"]}
        written = terms[self.tested] + [f"x{k}" for k in range(self.controls)]
        if self.layout == "two_by_two":
            written += ["group", "post"]
        if self.layout == "event_study":
            written[0] = "C(event_time, ref=-1)"
        formula = f"y ~ {' + '.join(written)}"
        if self.instrument:
            formula = f"y ~ {' + '.join(written[1:]) or 1} | d ~ z"
        elif self.layout in _PANELS:
            formula += " | cluster + period"
        elif self.fixed_effects:
            formula += " | cluster"
        asked = {
            "formula": formula,
            "quantiles": list(self.quantiles),
            "alternative": self.alternative,
        }
        if self.clusters:
            asked["cluster"] = "cluster + second" if self.layout == "two_way" else "cluster"
        if self.weight_spread:
            asked["weights"] = "w"
        if self.tested == "interaction":
            asked["target"] = "d:x0"
        return asked

    def completed(self, advised: dict[str, Any]) -> dict[str, Any]:
        """Add to an advised spec the options that advice does not take.

        Another estimator takes the place of a pooled test, and is tested by `fit`.
        """
        if advised["method"] == "event_study":
            # It takes no null, so that is taken out of the outcome.
            left, right = advised["formula"].split(" ~ ")
            return advised | {"formula": f"I({left} - {self.null} * d) ~ {right}"}
        spec = advised | ({"null": self.null} if self.null else {})
        if advised["method"] not in ("fit", "wild_bootstrap", "subsampling"):
            return spec
        if self.tested == "contrast":
            spec.pop("target", None)
            spec["restrictions"] = [f"d - other = {spec.pop('null', 0.0)}"]
        if self.estimator != "quantile_regression":
            kept = {name: spec[name] for name in (*self.request(), "null") if name in spec}
            if self.estimator == "censored":
                kept["censored_below"] = _FLOOR
            return kept | {"method": "fit", "estimator": self.estimator}
        return spec

    def columns(self, rng: np.random.Generator, effect: float = 0.0) -> Columns:
        """Draw one dataset. `effect` is added to the null, in the direction that is tested."""
        found, shocks = self._rows(rng)
        n_rows = shocks.size
        x = rng.standard_normal((max(self.controls, 1), n_rows))
        x = np.exp(0.7 * x) if self.skewed_controls else x
        found |= {f"x{k}": x[k] for k in range(self.controls)}
        found |= self._treatment(found, x[0], rng)
        if self.weight_spread:
            found["w"] = np.exp(self.weight_spread * rng.standard_normal(n_rows))

        location = x[: self.controls].sum(axis=0) / np.sqrt(max(self.controls, 1)) * 0.7
        if self.layout == "two_by_two":
            location += 0.6 * found["group"] + 0.4 * found["post"]
        if self.layout in _PANELS:
            location += 0.15 * found["period"] + 0.5 * found["group"]
        if self.layout in _PANELS or self.fixed_effects:
            location += 0.5 * rng.standard_normal(self.clusters)[found["cluster"]]
        own = np.sqrt(1 - self.correlation) * rng.standard_normal(n_rows)
        scores = np.sqrt(self.correlation) * shocks + own
        if self.instrument:
            found["z"], noise = rng.standard_normal((2, n_rows))
            index = self.instrument * found["z"] + 0.6 * scores + 0.8 * noise
            found["d"] = index / 2 if self.dose else 1.0 * (index > 0)

        d, slope = found["d"], self.null + (-effect if self.alternative == "less" else effect)
        location += slope * (d * x[0] if self.tested == "interaction" else d)
        if self.tested == "interaction":
            location += 0.5 * d
        y = location + self._spread(found, x[0], rng) * _shaped(self.errors, scores)
        if self.estimator == "censored":
            y = np.maximum(y, _FLOOR)
        return found | {"y": _recorded(self.outcome, y)}

    def _rows(self, rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        """Return each row's clusters and period, and the standard normal shock that it shares."""
        if not self.clusters:
            return {}, np.zeros(self.rows)
        shocks, other = rng.standard_normal((2, self.clusters))
        sizes = np.exp(self.size_spread * (shocks if self.informative_sizes else other))
        sizes *= self.rows / self.clusters / np.exp(self.size_spread**2 / 2)
        if self.layout in _PANELS:
            cells = np.repeat(np.ceil(sizes / self.periods).astype(int), self.periods)
            cluster, period = np.divmod(np.arange(cells.size).repeat(cells), self.periods)
            series = np.empty((self.periods, self.clusters))
            series[0] = shocks
            for t in range(1, self.periods):
                series[t] = 0.6 * series[t - 1] + 0.8 * rng.standard_normal(self.clusters)
            return {"cluster": cluster, "period": period}, series[period, cluster]
        cluster = np.arange(self.clusters).repeat(np.maximum(np.ceil(sizes).astype(int), 2))
        if self.layout != "two_way":
            return {"cluster": cluster}, shocks[cluster]
        second = rng.integers(self.clusters, size=cluster.size)
        both = (shocks[cluster] + rng.standard_normal(self.clusters)[second]) / np.sqrt(2)
        return {"cluster": cluster, "second": second}, both

    def _treatment(self, found: Columns, control: np.ndarray, rng: np.random.Generator) -> Columns:
        """Assign the treatment `d`, independently of the errors given the controls."""
        n_rows = control.size
        if self.layout == "two_by_two":
            group, post = rng.random(n_rows) < self.treated_share, rng.random(n_rows) < 0.5
            return {"group": 1.0 * group, "post": 1.0 * post, "d": 1.0 * (group & post)}
        if self.layout in _PANELS:
            return self._policy(found, rng)
        if self.layout == "between":
            index, units = rng.standard_normal(self.clusters), found["cluster"]
        else:
            index, units = rng.standard_normal(n_rows), np.arange(n_rows)
            index += control * self.confounded
            if self.clusters:
                index += 0.5 * rng.standard_normal(self.clusters)[found["cluster"]]
        if self.dose:
            return {"d": index[units] / 2}
        ranks = np.argsort(np.argsort(-index))[units]
        n_treated = max(2, round(self.treated_share * index.size))
        if self.tested != "contrast":
            return {"d": 1.0 * (ranks < n_treated)}
        n_treated = min(n_treated, index.size // 3)
        return {"d": 1.0 * (ranks < n_treated), "other": 1.0 * (ranks >= index.size - n_treated)}

    def _policy(self, found: Columns, rng: np.random.Generator) -> Columns:
        places = rng.permutation(self.clusters)[found["cluster"]]
        group = places < max(3, round(self.treated_share * self.clusters))
        start = self.periods // 2 + (0 if self.layout == "panel" else places % 3 - 1)
        since = np.where(group, found["period"] - start, -1)
        event_time = np.clip(since, -2, 1)
        d = event_time == -2 if self.layout == "event_study" else since >= 0
        return {"group": 1.0 * group, "event_time": event_time, "d": 1.0 * d}

    def _spread(self, found: Columns, control: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self.spread_by == "control":
            return 0.2 + 0.6 * control if self.skewed_controls else np.maximum(1 + control / 4, 0.1)
        if self.spread_by == "cluster":
            return np.exp(0.4 * rng.standard_normal(self.clusters))[found["cluster"]]
        if self.spread_by == "period":
            periods = found["post"] if self.layout == "two_by_two" else found["period"]
            return 0.7 + 0.6 * periods / periods.max()
        if self.spread_by == "arm":
            return 1 + 0.7 * found["d"]
        return np.ones(control.size)


def _shaped(law: str, scores: np.ndarray) -> np.ndarray:
    """Turn standard normal scores into errors of the same ranks, with a median of zero."""
    if law == "student":
        # Tukey's h law, with tails about as heavy as Student's with 3 degrees of freedom.
        return scores * np.exp(0.12 * scores**2)
    if law == "lognormal":
        return np.exp(scores) - 1
    if law == "exponential":
        # The logistic approximation to the normal law.
        return np.logaddexp(0, 1.7 * scores) - np.log(2)
    if law == "two_modes":
        return 0.5 * scores + np.tanh(3 * scores)
    return scores


def _recorded(outcome: str, y: np.ndarray) -> np.ndarray:
    if outcome == "rounded":
        return np.round(3 * y)
    if outcome == "rating":
        return np.clip(np.round(3.5 + 1.2 * y), 1, 7)
    if outcome == "count":
        return np.minimum(np.floor(np.exp(0.7 + 0.5 * np.minimum(y, 10))), 19)
    if outcome == "binary":
        return 1.0 * (y > 0.5)
    if outcome == "zeros":
        return np.maximum(y + 0.3, 0)
    return y


def draw_design(seed: int, number: int) -> RandomDesign:
    """Draw the features of one design, each independently of the rest where they can coexist."""
    rng = np.random.default_rng([seed, number])

    def pick(options: dict[Any, int] | list[Any]) -> Any:
        values = list(options)
        counts = np.array([options[each] if isinstance(options, dict) else 1 for each in values])
        return values[rng.choice(len(values), p=counts / counts.sum())]

    def chance(probability: float) -> bool:
        return bool(rng.random() < probability)

    layout = pick(_LAYOUTS)
    drawn: dict[str, Any] = {
        "layout": layout,
        "rows": pick([150, 200, 300, 400, 600]),
        "quantiles": pick(_QUANTILES),
        "errors": pick(_ERRORS),
        "outcome": pick(_OUTCOMES),
        "treated_share": pick({0.5: 5, 0.3: 3, 0.13: 2, 0.04: int(layout == "rows")}),
        "controls": pick({0: 6, 1: 6, 3: 4, 25: 2 * (layout == "rows")}),
        "alternative": pick({"two_sided": 4, "less": 1, "greater": 1}),
        "weight_spread": pick({0.0: 8, 0.4: 1, 0.8: 1}),
    }
    if drawn["controls"] > 3:
        drawn["rows"] = 200
    if layout not in ("rows", "two_by_two"):
        counts = {8: 1, 12: 1, 20: 2, 30: 3, 40: 3, 60: 2, 100: 1}
        drawn["clusters"] = pick([25, 40] if layout == "two_way" else counts)
        drawn["rows"] = max(drawn["rows"], 5 * drawn["clusters"])
        drawn["correlation"] = pick([0.05, 0.2, 0.5])
        drawn["size_spread"] = pick({0.0: 3, 0.3: 2, 0.6: 3, 1.0: 1})
        drawn["informative_sizes"] = drawn["size_spread"] > 0 and chance(0.4)
    if layout in _PANELS:
        drawn["clusters"] = min(drawn["clusters"], 40)
        drawn["periods"] = pick([2, 4, 6]) if layout == "panel" else 6
        drawn["rows"] = drawn["clusters"] * drawn["periods"] * pick([1, 3, 6])
    drawn["fixed_effects"] = layout == "within" and chance(0.5)
    if drawn["controls"]:
        drawn["skewed_controls"] = chance(0.35)
        drawn["confounded"] = layout in ("rows", "within", "two_way") and chance(0.4)

    continuous, simple = drawn["outcome"] == "continuous", layout in ("rows", "between", "within")
    if simple and continuous:
        drawn["tested"] = pick(
            {"effect": 8, "interaction": 2 * (drawn["controls"] > 0), "contrast": 1}
        )
    effect = drawn.get("tested", "effect") == "effect"
    drawn["dose"] = simple and effect and chance(0.15)
    if continuous and layout != "event_study" and chance(0.15):
        drawn["null"] = pick([-0.5, 1.0])
    # A marginal effect is zero, with a model that is right, if nothing confounds the arms.
    plain = not any(map(drawn.get, ("dose", "fixed_effects", "confounded", "null")))
    if simple and continuous and effect and plain:
        drawn["estimator"] = pick(_ESTIMATORS)
    alone = drawn["quantiles"] == (0.5,) and continuous
    alone = alone and drawn.get("estimator", "quantile_regression") == "quantile_regression"
    spreads = {
        "": 4,
        "control": 3 * (drawn["controls"] > 0 and layout not in _PANELS),
        "cluster": 2 * ("clusters" in drawn),
        "period": 4 * (layout in (*_PANELS, "two_by_two")),
        "arm": 2 * (alone and not drawn["dose"]),
    }
    drawn["spread_by"] = pick(spreads)
    ordinary = drawn.get("estimator", "quantile_regression") == "quantile_regression"
    linear = simple and continuous and effect and ordinary and drawn["controls"] <= 3
    if linear and not drawn["fixed_effects"] and chance(0.2):
        if layout != "between" and chance(0.5):
            drawn |= {"instrument": pick([0.3, 0.8, 1.5]), "treated_share": 0.5}
        elif "null" not in drawn and not drawn.get("confounded") and drawn["spread_by"] != "arm":
            drawn["estimator"] = "censored"
    return RandomDesign(**drawn)
