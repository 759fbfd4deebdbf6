"""Recognises a difference in differences: the term that is a policy, and the periods it runs in."""

from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data import Labels, Table
from quantinfer.engine.data.messages import listing, quote
from quantinfer.engine.diagnostics.clusters import cluster_labels, cluster_values
from quantinfer.engine.diagnostics.periods import OF_POLICY, period_columns
from quantinfer.engine.formula import Design
from quantinfer.engine.formula.expression import column_names
from quantinfer.engine.stats.groups import is_dummy


class Timing(NamedTuple):
    """When a policy is in force. Treated clusters with the same schedule are a cohort."""

    column: str
    periods: Labels
    schedules: np.ndarray  # (cohorts, periods), bool
    cohorts: np.ndarray  # by cluster; -1 where the policy never changes

    @property
    def staggered(self) -> bool:
        """Whether clusters adopt the policy on more than one schedule."""
        return len(self.schedules) > 1


def clusters_with(design: Design, on: np.ndarray) -> np.ndarray:
    """Mark the clusters that have a row which is `on`."""
    codes, names = cluster_labels(design)
    return np.bincount(codes[on], minlength=len(names)) > 0


def interactions(design: Design, treated: np.ndarray, columns: list[int]) -> dict[int, int]:
    """Find the columns that are the treatment times another column. Map each to that other."""
    twins: dict[int, int] = {}
    for side in (treated, ~treated):
        outside = np.count_nonzero(design.x[~side], axis=0) > 0
        for product in (column for column in columns if not outside[column]):
            same = (design.x[side] == design.x[side, product, None]).all(axis=0) & outside
            twins.update((product, column) for column in columns if same[column])
    return twins


def policy_terms(design: Design, treated: np.ndarray) -> dict[int, int | None]:
    """Find the terms that act in the `treated` rows' clusters alone, and there only at times.

    Each is mapped to the dummy, such as `post`, whose product with the treatment it is, if there
    is one. The product with a regressor of many values is a difference of slopes, and no policy.
    """
    written = [k for k in range(design.n_reported) if design.terms[k] != "Intercept"]
    varying = [k for k in written if cluster_values(design, design.x[:, k])[1].size]
    twins, everyone = interactions(design, treated, varying), clusters_with(design, treated)
    found: dict[int, int | None] = {}
    for index in varying:
        on = design.x[:, index] != 0
        if index in twins:
            if is_dummy(design.x[:, twins[index]]):
                found[index] = twins[index]
        elif not on[~treated].any() and (
            index == written[0] or clusters_with(design, on)[everyone].all()
        ):
            found[index] = None
    return found


def default_policy(design: Design, found: dict[int, int | None]) -> int | None:
    """Choose which of the `policy_terms` to test when no target is named. Refuse if that is
    ambiguous.
    """
    first = int(design.terms[:1] == ["Intercept"])
    if len(found) > 1 and first not in found:
        message = (
            f"The terms {listing([design.terms[k] for k in found])} each act only in some rows "
            "of the treated clusters, as the policy in a difference in differences does. Name the "
            "one to test in `target`, or name the treatment there to test the clusters' levels."
        )
        raise InputError("ambiguous_term", message, "target")
    return min(found, default=None)


def chosen_notice(term: str, treatment: str) -> Notice:
    """Return the warning that the difference in differences is tested, and not the first term."""
    message = (
        f"The test is of {quote(term)}, the difference in differences. To test the gap between "
        f"the treated and the controls where that term is 0, set `target` to {quote(treatment)}."
    )
    return Notice(code="interaction_tested", message=message)


def timing(design: Design, on: np.ndarray, column: str, periods: Labels) -> Timing | None:
    """Return each treated cluster's schedule of the periods in which the policy is `on`.

    It is None if the policy is on for only some of a cluster's rows in one period.
    """
    codes, names = cluster_labels(design)
    width = len(periods.names)
    cells = codes.astype(np.int64) * width + periods.codes
    if np.intersect1d(cells[on], cells[~on]).size:
        return None
    changing = clusters_with(design, on) & clusters_with(design, ~on)
    rows = changing[codes]
    # 1 where the policy is in force, 0 where it is not, and -1 where a cluster has no rows.
    states = np.full((changing.sum(), width), -1, np.int8)
    states[(np.cumsum(changing) - 1)[codes[rows]], periods.codes[rows]] = on[rows]
    if not ((states == 0).any(axis=0) & (states == 1).any(axis=0)).any():
        states[:] = states.max(axis=0, initial=-1)
    latest = np.maximum.accumulate(np.where(states >= 0, np.arange(width), 0), axis=1)
    filled = np.take_along_axis(states, latest, axis=1) == 1
    schedules, cohort = np.unique(filled, axis=0, return_inverse=True)
    cohorts = np.full(len(names), -1)
    cohorts[changing] = cohort
    return Timing(column, periods, schedules, cohorts)


def timing_in_formula(design: Design, table: Table, on: np.ndarray) -> Timing | None:
    """Find the policy's schedule over a column of periods that the formula holds, if there is one.

    The fixed effects are tried first, then the factors, and then the other regressors.
    """
    formula = design.recipe.formula
    effects = [factor for term in formula.fixed_effects for factor in term]
    categorical = effects + [each for each in formula.factors if each.name in design.recipe.levels]
    named = [
        [name for factor in factors for name in column_names(factor.node)]
        for factors in (categorical, formula.factors)
    ]
    candidates, clusters = dict.fromkeys([*named[0], *named[1]]), cluster_labels(design)[0]
    for name, periods in period_columns(candidates, design, table, [clusters], OF_POLICY):
        found = timing(design, on, name, periods)
        # A regressor that is not a factor can fit several schedules by chance.
        if found and len(found.schedules) and (name in named[0] or not found.staggered):
            treated = clusters_with(design, on)[clusters]
            if treated.all() or found.schedules[:, periods.codes[~treated]].any():
                return found
    return None
