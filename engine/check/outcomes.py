"""Outcomes that resemble the user's, and in which the hypothesis under test is true.

An outcome is location + spread * shape(score), recorded on the observed values if these are tied.
The effect is fitted with all the rest, so that it shapes nothing else, and is then left out.
A censored outcome is drawn whole and cut at its points, and an endogenous term is drawn with it.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.api_schemas.specs.few_clusters import FewClustersSpec
from quantinfer.api_schemas.specs.fit import FitSpec
from quantinfer.api_schemas.specs.placebo import PlaceboSpec
from quantinfer.api_schemas.specs.resampling import ResamplingSpec
from quantinfer.api_schemas.specs.restrictions import PooledSpec, Restriction
from quantinfer.engine.check import margins
from quantinfer.engine.check.dependence import Dependence, fit_dependence
from quantinfer.engine.check.endogenous import EndogenousTerm, FirstStage
from quantinfer.engine.check.layout import NullModel, restrictions_of
from quantinfer.engine.check.links import Links, fit_links, spreads_with_trend
from quantinfer.engine.check.marginal import Population
from quantinfer.engine.check.regression import MeanRegression, uncensored
from quantinfer.engine.formula import Design
from quantinfer.engine.formula.jitter import jittered
from quantinfer.engine.inference.restrictions import hypothesis_of, lone_target
from quantinfer.engine.stats.partialling import constant_of

# Values drawn to find the law of the continuous outcome that is to be recorded.
_PILOT = 2**17
# The untreated rows give the tied values their shares, if they are this share of all rows.
_ENOUGH_UNTREATED = 0.25
_PROBES = 8
# So many of the groups' spreads stand for all of them in a row's law.
_SPREADS = 16
_ROUNDING = 1e-9


class Outcomes(NamedTuple):
    """The law of drawn outcomes: location + spread × shape(score).

    `shuffled` holds groups and their spreads, which are dealt out anew in each draw.
    """

    location: np.ndarray
    spread: np.ndarray
    shape: margins.Curve
    dependence: Dependence
    shuffled: tuple[np.ndarray, np.ndarray] | None = None
    links: Links | None = None
    discretizer: margins.RankDiscretizer | None = None
    points: np.ndarray | None = None  # (n, 2), of censoring
    endogenous: EndogenousTerm | None = None

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray | None]:
        """Draw an outcome, and the endogenous term if that is drawn too."""
        scores = self.dependence.draw(rng)
        scores = self.links.applied(scores) if self.links else scores
        y = self.location + self.spread * self._errors(scores, rng)
        y = self.discretizer(y) if self.discretizer else y
        y = y if self.points is None else y.clip(*self.points.T)
        return y, self.endogenous.draw(scores, rng) if self.endogenous else None

    def chances(self, value: float | np.ndarray) -> np.ndarray:
        """Return each row's chance that its outcome is at most `value`, before any ties or
        censoring.
        """
        errors, (scores, values) = (value - self.location) / self.spread, self.shape
        each = [ndtr(np.interp(errors / spread, values, scores)) for spread in self._spreads()]
        return np.asarray(np.mean(each, axis=0))

    def bounds(self) -> tuple[float, float]:
        """Return two values between which every drawn outcome lies."""
        reach = np.abs(self.shape.values).max() * self.spread.max() * self._spreads().max()
        return self.location.min() - 2 * reach, self.location.max() + 2 * reach

    def _spreads(self) -> np.ndarray:
        """Return a few quantiles of the groups' spreads, which stand for all of them."""
        if self.shuffled is None:
            return np.ones(1)
        found = np.quantile(self.shuffled[1], (np.arange(_SPREADS) + 0.5) / _SPREADS)
        return found if np.ptp(found) else found[:1]

    def pilot(self, rng: np.random.Generator) -> np.ndarray:
        """Return many errors for each row, evenly spread over their law."""
        n_rows = self.location.size
        scores = rng.permutation(margins.normal_grid(-(-_PILOT // n_rows) * n_rows))
        return np.array([self._errors(each, rng) for each in scores.reshape(-1, n_rows)])

    def _errors(self, scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Turn normal scores into errors, times their groups' shuffled spreads if there are any."""
        if self.shuffled is None:
            return self.shape(scores)
        groups, spreads = self.shuffled
        return self.shape(scores) * rng.permutation(spreads)[groups]


def fit_outcomes(
    spec: ModelSpec, design: Design, layout: NullModel, rng: np.random.Generator
) -> tuple[Outcomes, dict[str, Any]]:
    """Fit the law of outcomes that resemble the data and hold no effect.

    Return it, and the fields of the spec that state the null which is true under it. A test that a
    coefficient is b on y + b x is the test that it is 0 on y. So the null is moved to the outcomes,
    and they need not leave their grid to meet it.
    """
    traits, setting = spec.traits, design.setting
    regression = MeanRegression(layout.x, layout.groups)
    observed, points, stage, fields = design.y, None, None, {}
    if setting and traits.censored:
        points = setting.censoring_points
        observed = uncensored(design.y, points, regression, design.cluster_codes, rng)
    tied = margins.is_tied(observed)
    y = jittered(observed) if tied else observed
    y = y - np.median(y)
    if setting and traits.instrumented:
        stage = FirstStage(
            design.x[:, design.terms.index(str(setting.term))], setting.instruments, layout
        )
        effect = _effect(spec, design, layout, stage, y, rng)
        y = y - effect * (stage.term - stage.term.mean())
        if grid := setting.options.grid:
            fields["grid"] = (grid - np.clip(effect, min(grid), max(grid))).tolist()
    fitted = regression.robust_fit(y)
    if regression.df < 1 or np.ptp(y - fitted) <= _ROUNDING * np.ptp(y):
        message = "The model fits the outcome exactly, so there is no noise for `check` to imitate."
        raise InputError("cannot_check", message, "check")
    errors = (y - fitted - np.median(y - fitted)) * np.sqrt(y.size / regression.df)

    written = np.ones(layout.tested.size, dtype=bool)
    written[design.n_reported : len(design.terms)] = False
    full, null = spreads_with_trend(errors, layout, written, design.cluster_codes)
    if layout.even_spread:
        null = np.ones(y.size)
    residuals = errors
    unequal = not tied and _arms_may_differ(spec)
    spread, errors, shuffled = full if unequal else null, errors / full, None
    scores = margins.normal_scores(observed if tied else errors)
    hidden = margins.normal_grid(y.size).var() - scores.var()
    links = None if tied else fit_links(layout, regression, design.cluster_codes, residuals, scores)
    fresh = links.removed(scores) if links else scores
    dependence = fit_dependence(layout, regression.residuals, fresh, hidden, rng)
    groups = layout.groups if design.clusters is None else design.clusters.codes
    if groups is not None:
        alike = [dependence.draw(rng) for _ in range(_PROBES)]
        spreads = margins.group_spreads(errors, groups, alike)
        errors /= spreads[groups]
        if regression.residuals(spreads[groups]).std() < _ROUNDING:
            # The groups' own effects take up what their spreads add to a quantile.
            spread = spreads[groups] + spreads.min() * (spread - 1)
        else:
            shuffled = groups, spreads

    location = regression.without(fitted, layout.tested)
    outcomes = Outcomes(location, spread, _centred(spec, errors), dependence, shuffled, links)
    design, hypothesis = layout.arms or design, spec.tested_hypothesis
    level = _tests_a_level(spec, design)
    if tied:
        outcomes = _recorded(outcomes, observed, layout, level, rng)
    if points is not None:
        outcomes = _censored(outcomes, design.y, points)
    if stage is not None:
        structural = None if hypothesis == "exogeneity" else margins.normal_scores(errors)
        outcomes = outcomes._replace(endogenous=stage.endogenous(structural, dependence, rng))
    marginal = traits.marginal
    stated = level or marginal or (unequal and hypothesis != "location_scale")
    if not stated or hypothesis == "exogeneity" or not isinstance(spec, FitSpec | ResamplingSpec):
        return outcomes, fields | _nulls(spec, design, None)
    if marginal:
        population = Population(outcomes.chances, outcomes.bounds(), outcomes.discretizer)
        truth = (population.reweighted if layout.arms else population.rif)(design, spec.quantiles)
    else:
        truth = _true_coefficients(spec, design, outcomes, regression, rng)
    values = np.einsum("thp,tp->th", restrictions_of(spec, design), truth)
    return outcomes, fields | _nulls(spec, design, values)


def _effect(
    spec: ModelSpec,
    design: Design,
    layout: NullModel,
    stage: FirstStage,
    y: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """Estimate the endogenous term's effect, whose removal leaves the structural errors."""
    assert design.setting is not None
    hypothesis = spec.tested_hypothesis
    if hypothesis == "exogeneity":
        return stage.plain_effect(y)
    asked = hypothesis == "no_effect" and not (isinstance(spec, PooledSpec) and spec.restrictions)
    if spec.target is None:
        asked &= not isinstance(spec, PlaceboSpec)
    else:
        asked &= layout.tested[design.terms.index(str(design.setting.term))]
    return stage.effect(y, float(np.mean(spec.null_effect or 0.0)) if asked else None, rng)


def _censored(outcomes: Outcomes, y: np.ndarray, points: np.ndarray) -> Outcomes:
    """Censor the outcomes at `points`, shifted so that as many are cut off as in the data."""
    outcomes, (below, above) = outcomes._replace(points=points), points.T
    if outcomes.discretizer:
        return outcomes
    wanted = np.mean(y >= above) - np.mean(y <= below)

    def excess(shift: float) -> float:
        """Return the share that is censored at this shift, less the share in the data."""
        cut = 1 - outcomes.chances(above - shift) - outcomes.chances(below - shift)
        return float(cut.mean() - wanted)

    (low, high), finite = outcomes.bounds(), points[np.isfinite(points)]
    ends = finite.min() - high, finite.max() - low
    shift = brentq(excess, *ends, xtol=1e-13 * (high - low))
    return outcomes._replace(location=outcomes.location + shift)


def _arms_may_differ(spec: ModelSpec) -> bool:
    """Return whether the null lets the tested columns change the outcome's spread."""
    if spec.traits.of_means:
        return True
    if not spec.traits.allows_unequal_spread:
        return False
    if isinstance(spec, FitSpec) and spec.hypothesis == "constant_effect":
        return False
    if isinstance(spec, ResamplingSpec):
        nulls = [
            spec.null,
            *(each.null for each in spec.restrictions or () if not isinstance(each, str)),
        ]
        varies = any(np.ptp(null) for null in nulls)
        return varies or len(spec.quantiles) == 1 or spec.hypothesis == "location_scale"
    alone = isinstance(spec, FewClustersSpec) and len(spec.quantiles) == 1
    return alone or isinstance(spec, FitSpec)


def _centred(spec: ModelSpec, errors: np.ndarray) -> margins.Curve:
    """Return the errors' shape, zero at the mean or quantile that is tested, so that no spread
    moves it.
    """
    shape = margins.shape_of(errors)
    if spec.traits.of_means:
        centre = shape(margins.normal_grid(_PILOT)).mean()
    else:
        centre = shape(ndtri(spec.quantiles[0] if len(spec.quantiles) == 1 else 0.5))
    return shape._replace(values=shape.values - centre)


def _tests_a_level(spec: ModelSpec, design: Design) -> bool:
    """Return whether the hypothesis involves the intercept, and so changes with the outcome's
    origin.
    """
    if not isinstance(spec, FitSpec | ResamplingSpec):
        return False
    return bool(np.abs(restrictions_of(spec, design) @ constant_of(design)).max() > 0)


def _recorded(
    outcomes: Outcomes, y: np.ndarray, layout: NullModel, level: bool, rng: np.random.Generator
) -> Outcomes:
    """Give the outcomes a discretiser, which maps them to the tied values of the untreated rows.

    That bends a linear model, so for a test of a `level` the model is made flat.
    """
    if level:
        outcomes = outcomes._replace(location=np.zeros(y.size), spread=np.ones(y.size))
    tested = layout.x[:, layout.tested]
    rows = np.asarray((tested == tested.min(axis=0)).all(axis=1))
    if rows.mean() < _ENOUGH_UNTREATED or np.ptp(y[rows]) == 0:
        rows[:] = True
    errors = outcomes.pilot(rng)
    if np.ptp(outcomes.location) <= _ROUNDING * errors.std() and np.ptp(outcomes.spread) == 0:
        latent = outcomes.location[0] + outcomes.spread[0] * errors
    else:
        latent = (outcomes.location + outcomes.spread * errors)[:, rows]
    return outcomes._replace(discretizer=margins.fit_discretizer(y[rows], latent.ravel()))


def _true_coefficients(
    spec: ModelSpec,
    design: Design,
    outcomes: Outcomes,
    regression: MeanRegression,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return the true coefficients (T, p) of the drawn outcomes' conditional quantiles."""
    errors, constant = outcomes.shape(ndtri(spec.quantiles)), constant_of(design)
    if outcomes.shuffled and len(spec.quantiles) > 1:
        errors = np.quantile(outcomes.pilot(rng), spec.quantiles)
    assert constant is not None
    if outcomes.discretizer:
        truth = np.outer(outcomes.discretizer(errors), constant)
    else:

        def coefficients(values: np.ndarray) -> np.ndarray:
            """Return the coefficients that give `values`, with the constant restored."""
            slopes = regression.coefficients(values)
            return slopes + constant * np.mean(values - design.x @ slopes)

        truth = np.outer(errors, coefficients(outcomes.spread))
        truth += coefficients(outcomes.location)
    return np.asarray(truth)


def _nulls(spec: ModelSpec, design: Design, values: np.ndarray | None) -> dict[str, Any]:
    """Return the spec's fields that test the true `values` (T, h) of its restrictions, or zero if
    None.
    """

    def null(row: int) -> float | list[float]:
        """Return the true value of one restriction, by quantile."""
        return 0.0 if values is None else values[:, row].tolist()

    if isinstance(spec, PooledSpec) and not lone_target(spec, found := hypothesis_of(spec, design)):
        stated = [
            Restriction(
                terms={design.terms[j]: own[j] for j in found.tested},
                null=float(np.sum(null(row))) if found.across else null(row),
                across_quantiles=found.across,
            )
            for row, own in enumerate(found.matrix.transpose(1, 2, 0).tolist())
        ]
        return {"restrictions": stated, "target": None, "null": 0.0}
    return {} if spec.null_effect is None else {"null": null(0)}
