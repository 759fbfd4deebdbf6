"""What a comparison assumes of the model, known from the design before anything is fitted.

Advice and jobs read the same answers.
"""

from collections.abc import Sequence
from itertools import permutations

import numpy as np
from scipy.special import chdtrc

from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.column import renumber
from quantinfer.engine.data.messages import quote
from quantinfer.engine.diagnostics import rules
from quantinfer.engine.effects import EffectsRegression
from quantinfer.engine.formula import Design
from quantinfer.engine.stats.groups import demeaned

# A column that keeps less than this share of its length is constant within the cells.
_ROUNDING = 1e-9
# A panel has at most this many cells of units and periods for each row.
_SPARSEST = 10
_SIGN_CHANGES = 24


def rests_on_linearity(design: Design, tested: Sequence[int]) -> bool:
    """Return whether a test of the `tested` terms is valid only if the controls act linearly.

    It is valid anyway if the controls are saturated, with a coefficient for each of their cells, or
    if those that are not are unrelated to the tested terms within the cells. A difference in
    differences is neither: its policy is a product of the controls.
    """
    if design.on_effects is not None:
        return _related_to_effects(design, design.on_effects, tested)
    controls = [j for j, term in enumerate(design.terms) if j not in tested and term != "Intercept"]
    cells, others = _saturated_cells(design, controls)
    if not others:
        return False
    weights = np.ones(design.y.size) if design.weights is None else design.weights
    root = np.sqrt(weights)

    def within(columns: Sequence[int]) -> np.ndarray:
        return np.column_stack([demeaned(design.x[:, j], cells, weights) * root for j in columns])

    left = within(others)
    vectors, sizes, _ = np.linalg.svd(left / _lengths(left), full_matrices=False)
    basis = vectors[:, sizes > _ROUNDING]
    return any(_are_related(design, basis * own[:, None]) for own in within(tested).T)


def _related_to_effects(
    design: Design, regression: EffectsRegression, tested: Sequence[int]
) -> bool:
    """Do as `rests_on_linearity` for a design with `dummies`, which are never saturated.

    The statistic is the same: the part of a term within groups that the controls explain. Its mean
    and variance by chance come from changing the clusters' signs at random.
    """
    groups = design.effects[0]
    weights = np.ones(design.y.size) if design.weights is None else design.weights
    controls = regression.fit(np.delete(design.x, tested, axis=1).T).residuals
    basis = np.linalg.qr((controls * np.sqrt(weights)).T)[0]
    units = np.arange(design.y.size) if design.clusters is None else design.clusters.codes

    def explained(term: np.ndarray) -> float:
        term = demeaned(term, groups, weights)
        left = regression.fit(term[None]).residuals[0] * np.sqrt(weights)
        return float(weights @ term**2 - left @ left + np.sum((left @ basis) ** 2))

    for j in tested:
        own, rng = demeaned(design.x[:, j], groups, weights), np.random.default_rng(0)
        signs = (rng.choice([-1, 1], units.max() + 1)[units] for _ in range(_SIGN_CHANGES))
        by_chance = np.array([explained(own * each) for each in signs])
        scale = by_chance.var(ddof=1) / (2 * by_chance.mean() or 1)
        chance = chdtrc(by_chance.mean() / scale, explained(own) / scale) if scale else 1.0
        if chance < rules.RELATED_CONTROLS_CHANCE:
            return True
    return False


def _lengths(columns: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(columns, axis=0)
    return np.where(lengths > 0, lengths, 1.0)


def _saturated_cells(design: Design, controls: list[int]) -> tuple[np.ndarray, list[int]]:
    """Return the finest cells that each have a coefficient, and the controls that are left over.

    A two-valued control joins if it splits exactly one cell. Large factors are tried first.
    """
    cells = np.zeros(design.y.size, np.intp) if design.groups is None else design.groups
    levels = {j: len(columns) for _, columns in design.factors for j in columns}
    others = sorted(controls, key=lambda j: -levels.get(j, 0))
    highs = {j: design.x[:, j] == design.x[:, j].max() for j in others}
    dummies = [j for j in others if (highs[j] | (design.x[:, j] == design.x[:, j].min())).all()]
    grew = True
    while grew:
        grew = False
        for j in [each for each in dummies if each in others]:
            present, finer = renumber(2 * cells.astype(np.intp) + highs[j])
            if present.size == cells.max() + 2:
                cells, grew = finer, True
                others.remove(j)
    return cells, others


def _are_related(design: Design, products: np.ndarray) -> bool:
    """Test that (n, k) products of a term with orthonormal controls have a mean of zero.

    The statistic is the squared length of their sum. Its law is Satterthwaite's chi-square, from
    the covariance of the clusters' sums, so that the controls may outnumber the clusters.
    """
    if (codes := design.cluster_codes) is not None:
        products = np.add.reduceat(products, np.flatnonzero(np.diff(codes, prepend=-1)))
    total, centred = products.sum(axis=0), products - products.mean(axis=0)
    covariance = centred.T @ centred
    expected, noise = np.trace(covariance), np.sum(covariance**2)
    if not noise:
        return bool(total.any())
    chance = chdtrc(expected**2 / noise, total @ total * expected / noise)
    return bool(chance < rules.RELATED_CONTROLS_CHANCE)


def is_staggered(design: Design, column: int) -> bool:
    """Return whether a term is a policy that the units of a panel adopt at different dates.

    Units and periods are sought among the clusters, the fixed effects and the factors. The term is
    zero for all of a unit's rows until its date, and then stays on; or, as the dummy of an event
    time, it is on for one spell.
    """
    sets = [*design.effects, *(codes for codes, own in design.factors if column not in own)]
    if not sets:
        return False
    on = design.x[:, column] != 0
    if on.all():
        return False
    clusters = [each.codes for each in design.dimensions]
    pairs = [*permutations(sets, 2), *((units, periods) for units in clusters for periods in sets)]
    return any(_starts_differ(on, *pair) for pair in pairs)


def _starts_differ(on: np.ndarray, units: np.ndarray, periods: np.ndarray) -> bool:
    """Return whether units have one spell each of being `on`, and not all the same one."""
    n_units, n_periods = int(units.max()) + 1, int(periods.max()) + 1
    if n_periods < 3 or n_units * n_periods > _SPARSEST * on.size:
        return False
    cells = units.astype(np.intp) * n_periods + periods
    with_policy, without = np.zeros((2, n_units, n_periods), bool)
    with_policy.ravel()[cells[on]] = without.ravel()[cells[~on]] = True
    if (with_policy & without).any():
        return False
    changing = with_policy.any(axis=1) & without.any(axis=1)
    with_policy, without = with_policy[changing], without[changing]
    begun = np.logical_or.accumulate(with_policy, axis=1)
    unfinished = np.logical_or.accumulate(with_policy[:, ::-1], axis=1)[:, ::-1]
    interrupted = (begun & unfinished & without).any(axis=1)
    if not changing.any() or interrupted.mean() > rules.INTERRUPTED_POLICIES:
        return False
    return bool((with_policy.any(axis=0) & without.any(axis=0)).any())


def check_staggering(design: Design, tested: Sequence[int]) -> list[Notice]:
    """Warn that one fit on all the rows uses early adopters as controls: Goodman-Bacon (2021)."""
    term = next((design.terms[j] for j in tested if is_staggered(design, j)), None)
    if term is None:
        return []
    message = (
        f"Units adopt {quote(term)} at different dates, and one fit on all the rows uses early "
        "adopters as controls. If the effect changes over time or between cohorts, the estimate "
        "can even have the wrong sign. event_study and placebo use no adopter as a control: the "
        "first gives effects by event time, and the second suits very few adopters. Ask for advice "
        "for their specs."
    )
    return [Notice(code="staggered_adoption", message=message)]
