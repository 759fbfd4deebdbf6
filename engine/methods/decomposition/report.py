"""From a decomposition's estimates and draws to its rows, tests and warnings."""

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Findings, HypothesisTest, Notice
from quantinfer.api_schemas.specs.decomposition import (
    EFFECTS,
    DecompositionDetails,
    GroupSize,
    Levels,
)
from quantinfer.engine.data.messages import quote
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.inference.effect_draws import DrawnTest, EffectDraws, student_factors
from quantinfer.engine.inference.process_tests import histogram
from quantinfer.engine.inference.relative import relative_draws, warn_of_divisors
from quantinfer.engine.inference.restrictions import RELATIONS, no_variance
from quantinfer.engine.jobs.protocol import Conclusion, Dependence, by_draw
from quantinfer.engine.methods.decomposition.diagnostics import information, reweighted_rows
from quantinfer.engine.methods.decomposition.groups import Group
from quantinfer.engine.methods.decomposition.inputs import Inputs
from quantinfer.engine.stats.quantiles import effective_rows

# Two ways to the same quantile or measure differ by less than this share of its size.
_ROUNDING = 1e-11


def report(
    inputs: Inputs, summaries: np.ndarray, drawn: np.ndarray, errors: np.ndarray
) -> Conclusion:
    """Report a job, given its estimator's `summaries` of the data and of the draws.

    Weights of mean 1 give a mean of C equal clusters (C - 1) / (C + 1) of its variance, which is
    made good. Critical values are Student's, for the effective number of clusters.
    """
    spec, design, wanted = inputs.spec, inputs.design, inputs.wanted
    assert spec.seed is not None
    kept, warnings = _converged(summaries, drawn)
    units, leverage = information(inputs.reference, inputs.other, inputs.odds, inputs.n_units)
    df = max(units - 1, 1.0)
    moves = (drawn[kept] - summaries) * np.sqrt((1 + leverage) / max(1 - leverage, 0.5))
    terms = [*EFFECTS, *(f"{own}: {name}" for own in EFFECTS[1:] for name in inputs.covariates)]
    estimates, deviations = _effects(inputs, summaries), _effects(inputs, moves)
    resolution = np.tile(_resolution(inputs, summaries)[:, None], len(terms))
    if spec.relative:
        ratios, ratio_moves = relative_draws(
            estimates[:, :3], deviations[..., :3], summaries[:, :1], moves[..., :1]
        )
        warnings += warn_of_divisors(wanted.names, ratios[:, 0], "reference group")
        terms += [f"{name} / reference" for name in EFFECTS]
        estimates, deviations = np.hstack([estimates, ratios]), np.dstack([deviations, ratio_moves])
        resolution = np.hstack([resolution, np.full(ratios.shape, _ROUNDING)])
    # Subgroups with no cluster in common are independent, and so must their draws be.
    apart = inputs.shared.subgroup if inputs.shared and not inputs.shared.n_common else 0
    stretch = student_factors(spec.seed, spec.draws, df, apart)[kept]
    draws = EffectDraws(estimates, deviations, spec.alpha, resolution, stretch)
    tests, reference = _tests(inputs, draws)
    bands, curve = np.full(estimates.shape, np.nan), slice(len(spec.quantiles))
    for j in range(len(terms)):
        bands[curve, j] = draws.band((curve, j))
    margins = draws.std_errors, draws.intervals(), bands, draws.p_values()
    rows = wanted.rows(terms, draws.estimates, *margins)
    # Each effect is followed by its parts. A constant has none in the composition effect.
    rows = [row for row in rows if row.term != "composition: Intercept"]
    rows.sort(key=lambda row: terms.index(row.term.partition(":")[0]))
    findings = Findings(
        method=spec.method,
        n_obs=design.y.size,
        n_clusters=design.n_clusters,
        quantiles=spec.quantiles,
        estimates=rows,
        tests=tests,
        warnings=inputs.warnings + warnings + _warnings(inputs, draws, errors),
    )

    def dependence() -> Dependence:
        """Give the draws of the first test's statistic, and of the tested effect."""
        j = EFFECTS.index(spec.tested_effect)
        tested = draws.deviations[:, curve, j : j + 1]
        return Dependence(by_draw(reference, kept), by_draw(tested, kept))

    return Conclusion(
        findings, lambda: _details(inputs, summaries, reference, df), dependence=dependence
    )


def _converged(summaries: np.ndarray, drawn: np.ndarray) -> tuple[np.ndarray, list[Notice]]:
    """Mark the draws in which every fit succeeded. Warn of the others, or refuse if too few did."""
    kept = ~np.isnan(drawn[:, 0, 0])
    if kept.all() and not np.isnan(summaries[0, 0]):
        return kept, []
    message = (
        f"In {np.count_nonzero(~kept):,} of {kept.size:,} draws a fit did not reach its optimum"
    )
    if kept.sum() < 2 or np.isnan(summaries[0, 0]):
        raise InputError("unverified_fits", f"{message}. Try without extreme rows or weights.")
    return kept, [Notice(code="unverified_fits", message=f"{message}. Those draws are left out.")]


def _effects(inputs: Inputs, summaries: np.ndarray) -> np.ndarray:
    """Turn an estimator's summaries into the total, composition and structure effects, and their
    parts.
    """
    reference, counterfactual, other = (summaries[..., j : j + 1] for j in range(3))
    gaps = [other - reference, counterfactual - reference, other - counterfactual]
    return inputs.sign * np.concatenate([*gaps, summaries[..., 3:]], axis=-1)


def _resolution(inputs: Inputs, summaries: np.ndarray) -> np.ndarray:
    """Return how far each quantile and measure may be off by rounding, (T + M,)."""
    wanted, typical = inputs.wanted, np.median(np.abs(inputs.design.y))
    in_units = [True] * len(wanted.quantiles)
    in_units += [measure.kind in ("mean", "gap") for measure in wanted.measures]
    sizes = np.nan_to_num(np.abs(summaries[:, :3]).max(axis=1))
    return np.asarray(_ROUNDING * (sizes + np.where(in_units, typical, 0.0)))


def _tests(inputs: Inputs, draws: EffectDraws) -> tuple[list[HypothesisTest], np.ndarray]:
    """Test that each effect is zero, that it is constant, and that each of its measures is zero.

    Return the tests, with the one that the spec asks for first, and that one's drawn statistics.
    """
    spec, count = inputs.spec, len(inputs.spec.quantiles)
    zero = f"{RELATIONS[spec.alternative]} 0"
    tests: list[HypothesisTest] = []
    reference = None

    def worded(found: DrawnTest, name: str, term: str, claim: str) -> HypothesisTest:
        """Return a test as a result has it."""
        return HypothesisTest(
            hypothesis=f"{term} {claim}",
            statistic=found.statistic,
            **found.decision._asdict(),
            name=name,
            alternative="two_sided" if name == "constant_effect" else spec.alternative,
            term=term,
        )

    where = "every quantile" if count > 1 else f"quantile {spec.quantiles[0]:g}"
    claims = {"no_effect": f"{zero} at {where}", "constant_effect": f"is the same at {where}"}
    for j, term in enumerate(EFFECTS):
        curve = np.s_[:count, j]
        each = {
            "no_effect": draws.test(curve, spec.alternative, spec.statistic),
            "constant_effect": draws.test_constant(curve, spec.statistic),
        }
        for name, found in each.items():
            if found is None:
                continue
            asked = (term, name) == (spec.tested_effect, spec.hypothesis)
            tests.insert(0 if asked else len(tests), worded(found, name, term, claims[name]))
            reference = found.reference if asked else reference
    if reference is None:
        if spec.tested_effect == "composition" and len(inputs.design.terms) == 1:
            message = "With no covariates there is no composition effect to test. Add some."
            raise InputError("no_target", message, "formula")
        raise no_variance([spec.tested_effect])
    for k, measure in enumerate(inputs.wanted.measures, count):
        for j, term in enumerate(EFFECTS):
            if found := draws.test(np.s_[k : k + 1, j], spec.alternative):
                test = worded(found, "measure", term, f"{zero} for {inputs.wanted.names[k]}")
                tests.append(test.model_copy(update={"measure": measure.name}))
    return tests, reference


def _warnings(inputs: Inputs, draws: EffectDraws, errors: np.ndarray) -> list[Notice]:
    """Warn of effects that no draw moves, of parts that the data leave open, and of specification
    errors that are large beside the standard errors.
    """
    spec, names, notices = inputs.spec, np.array(inputs.wanted.names), []
    moving = [0, 1, 2] if len(inputs.design.terms) > 1 else [0, 2]
    if (still := np.isnan(draws.std_errors[:, moving]).any(axis=1)).any():
        message = (
            f"For {', '.join(names[still])}, an effect does not vary between draws, as happens "
            "when the outcome is tied. It has no standard error, interval or band."
        )
        notices.append(Notice(code="zero_variance", message=message))
    if np.isnan(draws.estimates[0, 3 : 3 + 2 * len(inputs.covariates)]).any():
        message = (
            f"Some terms are collinear within {quote(inputs.other.name)}, as when that group lacks "
            "a factor's reference level. Their parts of the structure effect are left out."
        )
        notices.append(Notice(code="parts_not_identified", message=message))
    sizes = np.nan_to_num(np.abs(errors) / np.fmin(*draws.std_errors[:, 1:3].T))
    if sizes.max() > rules.HARMFUL_BIAS:
        remedy = "Add squares and products of the covariates, or compare with quantile_regression."
        if spec.estimator == "rif":
            remedy = "Compare with reweighted or quantile_regression."
        message = (
            "The groups' covariates differ in ways that this estimator does not balance. If one "
            "linear model gave both groups' outcomes, its split between composition and structure "
            f"would be off by {sizes.max():.1f} standard errors for {names[sizes.argmax()]}. "
            f"{remedy}"
        )
        notices.append(Notice(code="specification_error", message=message))
    return notices


def _details(
    inputs: Inputs, summaries: np.ndarray, reference: np.ndarray, df: float
) -> DecompositionDetails:
    """Collect the groups' names and sizes, and the three distributions behind the effects."""
    spec, wanted, order = inputs.spec, inputs.wanted, slice(None, None, int(inputs.sign))
    lower, higher = [inputs.reference, inputs.other][order]

    def size(group: Group) -> GroupSize:
        """Count a group's rows and clusters."""
        reweighted = group is inputs.reference
        return GroupSize(
            group=group.name,
            rows=group.y.size,
            clusters=np.unique(group.units).size if inputs.design.clusters else None,
            effective_rows=float(effective_rows(group.weights)),
            reweighted_rows=reweighted_rows(group, inputs.odds) if reweighted else None,
        )

    places = zip(wanted.places, summaries[:, :3][:, order].tolist(), strict=True)
    logged = wanted.logged and "gini" in spec.measures
    return DecompositionDetails(
        target=spec.tested_effect,
        estimator=spec.estimator,
        group=spec.group,
        higher=higher.name,
        lower=lower.name,
        reference=inputs.reference.name,
        covariates=list(inputs.covariates) or None,
        reference_levels=(inputs.coding.references or None) if inputs.covariates else None,
        gini_of=inputs.design.recipe.formula.outcome.name[len("log(") : -1] if logged else None,
        degrees_of_freedom=df,
        groups=[size(lower), size(higher)],
        levels=[
            Levels(quantile=tau, measure=measure, lower=low, counterfactual=middle, higher=high)
            for (tau, measure), (low, middle, high) in places
        ],
        distribution=histogram(reference),
        draws=reference.size,
    )
