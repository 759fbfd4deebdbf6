"""What the design shows, before any draw, of the assumptions behind an event study."""

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.event_study import EventStudySpec
from quantinfer.engine.data import Labels
from quantinfer.engine.data.messages import count, listing, quote
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.formula import Design
from quantinfer.engine.inference.measures import Summaries, check_tails_of_measures
from quantinfer.engine.inference.pvalues import tail_count
from quantinfer.engine.methods.event_study.cohorts import Cell, Effect, Panel
from quantinfer.engine.methods.event_study.resampling import Precision

# Standardised values that differ by less than this differ by rounding error.
_ROUNDING = 1e-7


def is_tied(design: Design, panel: Panel) -> bool:
    """Return whether the controls' commonest outcome in a period typically holds so many of them
    that it disturbs a quantile.
    """
    matters = []
    for sample in sorted({each for cell in panel.cells for each in cell.controls}):
        y = design.y[panel.samples[sample]]
        longest = np.diff(np.flatnonzero(np.r_[True, y[1:] != y[:-1], True])).max()
        matters.append(rules.ties_matter(longest, y.size, 0.5))
    return bool(np.mean(matters) >= 0.5)


def check_ties(design: Design, tied: bool, bounded: bool) -> list[Notice]:
    """Say that a tied outcome gives only bounds, or doubt an estimator that has none."""
    if bounded:
        message = (
            "The outcome is tied, so the data give only bounds on the effects, which are the table "
            "`bounds`. The estimates of quantiles and of the mean are the lower bounds, and the "
            "intervals, bands and tests cover all that lies between the two. `jitter` gives one "
            "value, by assuming that tied rows are spread alike among the treated and the controls."
        )
        return [Notice(code="effects_bounded", message=message)]
    if tied:
        message = (
            "The outcome is tied. Its quantiles move in whole steps, so a common trend can look "
            "like an effect. Use changes_in_changes with no controls, which gives bounds, or set "
            "`jitter`."
        )
        return [Notice(code="tied_outcome", message=message)]
    if design.jittered_mass >= rules.COARSE_MASS:
        message = (
            f"One value held {design.jittered_mass:.0%} of the rows, so the estimates mostly "
            "reflect how `jitter` spreads it. Leave `jitter` out, and read the bounds of "
            "changes_in_changes."
        )
        return [Notice(code="coarse_outcome", message=message)]
    return []


def outside_range(design: Design, panel: Panel, x: np.ndarray) -> np.ndarray:
    """Return, for each cell, the shares of its treated outcomes in the base period that lie below
    and above all the controls'. Outcomes are net of the controls' least squares fit on `x`.
    """
    weights = np.ones(design.y.size) if design.weights is None else design.weights
    y, x = _standardised(design.y[:, None])[:, 0], _standardised(x)
    found: dict[tuple[int, int], list[float]] = {}
    for pair in dict.fromkeys((cell.treated_before, cell.control_before) for cell in panel.cells):
        treated, control = (panel.samples[sample] for sample in pair)
        own, theirs = y[treated], y[control]
        if x.shape[1] > 1:
            slopes = np.linalg.lstsq(x[control], theirs, rcond=_ROUNDING)[0]
            own, theirs = own - x[treated] @ slopes, theirs - x[control] @ slopes
        beyond = own < theirs.min() - _ROUNDING, own > theirs.max() + _ROUNDING
        found[pair] = [float(np.average(side, weights=weights[treated])) for side in beyond]
    return np.array([found[cell.treated_before, cell.control_before] for cell in panel.cells])


def check_range(
    spec: EventStudySpec, design: Design, panel: Panel, outside: np.ndarray, known: Precision
) -> list[Notice]:
    """Doubt changes-in-changes if a quantile that is asked for lies beyond the controls' range.

    It identifies no counterfactual there: Athey and Imbens (2006), Corollary 3.1.
    """
    if spec.estimator != "changes_in_changes":
        return []
    weights = np.ones(design.y.size) if design.weights is None else design.weights
    sizes = np.array([weights[panel.samples[cell.treated_before]].sum() for cell in panel.cells])
    tails = np.array([min(spec.quantiles), 1 - max(spec.quantiles)])
    if spec.measures:
        tails = np.minimum(tails, rules.OUTSIDE_RANGE_FOR_MEASURES)
    for effect, counts in zip(panel.reported, known.has_intervals, strict=False):
        masses = sizes[effect.cells] * effect.fractions
        shares = masses @ outside[effect.cells] / masses.sum()
        if counts and (shares >= tails - _ROUNDING).any():
            message = (
                f"{_named(effect)}, {shares[0]:.0%} of the treated's outcomes before the policy "
                f"lie below all the controls', and {shares[1]:.0%} above. Changes-in-changes "
                "cannot tell how those would have moved. Use quantiles between these shares, more "
                "similar controls, or the estimator quantile_did."
            )
            return [Notice(code="outside_control_range", message=message)]
    return []


def check_controls(
    design: Design, panel: Panel, x: np.ndarray, names: list[str], paired: bool
) -> list[Notice]:
    """Refuse controls whose regressions cannot predict for the treated, and doubt a prediction
    that lies further out than any of the rows that it comes from.
    """
    if not names:
        return []
    x, beyond, total = _standardised(x), 0, 0
    for cell in panel.cells:
        for sample in cell.controls if paired else (cell.treated_before, *cell.controls):
            at_base = paired and sample == cell.control_before
            wanted = x[panel.samples[cell.treated_before if at_base else cell.treated_after]]
            rows = panel.samples[sample]
            _, sizes, directions = np.linalg.svd(x[rows], full_matrices=False)
            kept = sizes > _ROUNDING * sizes[0]
            sizes, directions = sizes[kept], directions[kept]
            unexplained = np.abs(wanted - wanted @ directions.T @ directions).max(axis=0)
            if unexplained.max() > np.sqrt(_ROUNDING):
                raise _no_overlap(panel, cell, sample, names[int(unexplained[1:].argmax())])
            if sample in cell.controls and cell.event_time >= 0:
                leverages = (
                    ((each @ directions.T / sizes) ** 2).sum(1) for each in (wanted, x[rows])
                )
                own, theirs = leverages
                beyond += int(np.sum(own > theirs.max() * (1 + _ROUNDING)))
                total += own.size
    if beyond < rules.EXTRAPOLATED_SHARE * total:
        return []
    message = (
        f"In {listing(names)}, {beyond / total:.0%} of the treated rows lie further out than any "
        "control, so their counterfactual is extrapolated. Remove controls, or keep to comparable "
        "units with `where`."
    )
    return [Notice(code="poor_overlap", message=message)]


def check_resampling(
    spec: EventStudySpec, design: Design, units: Labels, panel: Panel, known: Precision
) -> list[Notice]:
    """Warn of too few draws, of clusters that were not given, and of too few treated clusters."""
    warnings = []
    if tail_count(spec.draws + 1, spec.alpha) == 0:
        message = (
            f"With {spec.draws} draws the smallest p-value is {1 / (spec.draws + 1):.3g}, so the "
            f"tests cannot reject at {spec.alpha:g} and there are no bands. Use more draws."
        )
        warnings.append(Notice(code="level_unreachable", message=message))
    if design.clusters is None and len(units.names) > np.unique(panel.cohorts).size:
        message = (
            f"The policy is adopted by the {len(units.names):,} units of {quote(str(spec.group))}, "
            "but rows are taken as independent. Give those units as `cluster`."
        )
        warnings.append(Notice(code="clusters_ignored", message=message))
    if known.in_doubt:
        message = (
            "Most of the effect's variance comes from a lone treated or control cluster, which "
            "resampling cannot vary. The intervals and tests take it to be as noisy as the other "
            "clusters, and can be far too narrow. Use placebo, which is made for that."
        )
        return [*warnings, Notice(code="few_treated_clusters", message=message)]
    if known.df[0] < rules.CLUSTERS_IN_EACH_ARM - 1:
        message = (
            "The treated or the control clusters are few: the overall effect has "
            f"{known.df[0]:.1f} degrees of freedom. The tests and bands allow for that, at a cost "
            "in power. For the overall effect at one quantile, placebo may have more."
        )
        warnings.append(Notice(code="few_treated_clusters", message=message, level_holds=True))
    lone = [panel.effects[k] for k in np.flatnonzero(~known.has_intervals)]
    if lone:
        times = [str(each.event_time) for each in lone if each.event_time is not None]
        cohorts = [panel.periods.names[each.cohort] for each in lone if each.cohort is not None]
        places = [f"at event times {listing(times)}"] if times else []
        places += [f"on the cohorts of {listing(cohorts)}"] if cohorts else []
        message = (
            f"The effects {' and '.join(places)} rest on a lone cluster, which resampling cannot "
            "vary. They have no intervals, and take no part in the bands or the test of "
            "pre-trends. placebo can test a single adopter."
        )
        warnings.append(Notice(code="effects_without_intervals", message=message))
    return warnings


def check_tails(
    design: Design, on: np.ndarray, summaries: Summaries, known: Precision
) -> list[Notice]:
    """Warn if a few of the rows with the policy decide a mean, a variance or a Gini coefficient.

    With few clusters they always do, and the degrees of freedom allow for it.
    """
    if not summaries.measures or known.df[0] < rules.CLUSTERS_IN_EACH_ARM - 1:
        return []
    rows = np.flatnonzero(on)[np.argsort(design.y[on], kind="stable")]
    weights = np.ones(rows.size) if design.weights is None else design.weights[rows]
    return check_tails_of_measures(design.y[rows], weights, summaries)


def _standardised(columns: np.ndarray) -> np.ndarray:
    """Give each column that varies a mean of 0 and a standard deviation of 1."""
    varies = np.ptp(columns, axis=0) > 0
    centred = columns - np.where(varies, columns.mean(axis=0), 0.0)
    return centred / np.where(varies, centred.std(axis=0), 1.0)


def _named(effect: Effect) -> str:
    return "Overall" if effect.event_time is None else f"At event time {effect.event_time}"


def _no_overlap(panel: Panel, cell: Cell, sample: int, name: str) -> InputError:
    """Make the error for a sample whose regression cannot predict for a cell's treated rows."""
    rows, periods = panel.samples[sample], panel.periods
    side = "its controls" if sample in cell.controls else "that cohort"
    message = (
        f"The controls do not overlap: {quote(name)} takes values in the cohort of "
        f"{periods.names[cell.cohort]} that cannot be predicted from the {count(rows.size, 'row')} "
        f"of {side} in {periods.names[periods.codes[rows[0]]]}, where it is constant or collinear. "
        "Remove it. Dummies for periods, for the treated units and for products with the policy "
        "are not needed."
    )
    if sample in cell.treated:
        message += " In a balanced panel, changes_in_changes fits no cohort, however small."
    return InputError("no_overlap", message, "formula")
