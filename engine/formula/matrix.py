"""The design matrix: its columns written out, and those chosen that give it full rank."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.engine.data.column import Labels
from quantinfer.engine.data.messages import count, listing, quote
from quantinfer.engine.effects import EffectsRegression, SparseDummies
from quantinfer.engine.formula.coding import Block
from quantinfer.engine.formula.collinearity import redundant_columns
from quantinfer.engine.formula.expression import refuse
from quantinfer.engine.formula.sample import Selection

# Few enough that their part of the matrix stays in cache while each column is written.
_ROWS_PER_FILL = 2**13


class Matrix(NamedTuple):
    """A design matrix before collinear columns go. The first `n_written` are the
    formula's terms.
    """

    x: np.ndarray
    names: list[str]
    n_written: int
    is_dummy: list[bool]
    # The intercept, or the dummy that stands in for it in a factor that has all its levels.
    constant: int | None


def fill(blocks: list[Block], dummies: list[Block], n_rows: int, limits: Limits) -> Matrix:
    """Write the blocks of the terms, then the fixed effects' dummies, into a matrix
    within limits.
    """
    width = sum(block.width for block in (*blocks, *dummies))
    what = "The model has {} columns (a factor takes none if it is a fixed effect, after |)"
    if dummies:
        what = "The model has {} columns (this job absorbs only the largest set of fixed effects)"
    limits.enforce("max_terms", width, what, "formula")
    limits.enforce("max_cells", width * n_rows, "The design matrix has {} cells", "formula")
    x = np.empty((n_rows, width))
    names: list[str] = []
    is_dummy: list[bool] = []
    constant = None
    for block in (*blocks, *dummies):
        if constant is None and block.spans_constant:
            constant = len(names)
        names += block.names()
        is_dummy += [block.is_categorical] * (len(names) - len(is_dummy))
    for start in range(0, n_rows, _ROWS_PER_FILL):
        rows = slice(start, start + _ROWS_PER_FILL)
        columns = (column for block in (*blocks, *dummies) for column in block.columns(rows))
        for j, column in enumerate(columns):
            x[rows, j] = column
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        refuse("formula", f"Two terms would both be called {quote(twice)}. Rename the column.")
    return Matrix(x, names, sum(block.width for block in blocks), is_dummy, constant)


def sparse_dummies(
    absorbed: Labels, effects: list[Labels], blocks: list[Block]
) -> tuple[SparseDummies, list[str]]:
    """Return the dummies that `fill` and `full_rank` would keep of further fixed effects, as codes,
    and their names. `blocks` are those of the effects, whose first levels have no dummy.
    """
    every = SparseDummies.of_levels([each.codes for each in effects])
    dummies = every.keep(np.concatenate([np.arange(len(each.names)) > 0 for each in effects]))
    kept = _regression(absorbed, dummies).independent()
    names = list(compress((name for block in blocks for name in block.names()), kept))
    return dummies.keep(kept), names


def _regression(absorbed: Labels, dummies: SparseDummies) -> EffectsRegression:
    weights = np.ones(absorbed.codes.size)
    return EffectsRegression(absorbed.codes, len(absorbed.names), dummies, weights)


def full_rank(
    matrix: Matrix,
    absorbed: Labels | None,
    dummies: SparseDummies | None,
    has_effects: bool,
    selection: Selection,
) -> tuple[list[int], dict[str, str]]:
    """Choose columns that give the design full rank, and warn of the terms that are removed.

    Returns their positions, and for each term whose effect is not identified, the reason.
    """
    x, names, n_written, is_dummy, constant = matrix
    # Fixed effects come first, so that a regressor that they span is the one to go.
    order = [j for j in (*range(n_written, len(names)), *range(n_written)) if j != constant]
    groups = absorbed.codes if absorbed else None
    n_groups = len(absorbed.names) if absorbed else 0
    on_effects = None
    if absorbed and dummies:
        n_groups, on_effects = n_groups + dummies.width, _regression(absorbed, dummies)
    has_constant = has_effects or constant is not None
    redundant = redundant_columns(x, order, groups, has_constant, on_effects)
    kept = [j for j in range(len(names)) if j not in redundant]
    if len(kept) + n_groups >= len(x):
        message = (
            f"The model has {count(len(names) + n_groups, 'coefficient')} and only "
            f"{count(len(x), 'complete row')}. It needs more rows than coefficients: remove "
            "terms or add data."
        )
        raise InputError("too_few_rows", message, "formula")
    removed, entangled = {}, {}
    for j, earlier in redundant.items():
        if j >= n_written:
            continue
        partners = [k for k in earlier if k < n_written]
        if partners:
            reason = f"it is collinear with {listing([names[k] for k in partners])}"
        elif has_effects and np.ptp(x[:, j]) > 0:
            reason = "it is collinear with the fixed effects"
        else:
            reason = "it does not vary"
        removed[names[j]] = reason
        # Dropping a mere copy of a term leaves that term's meaning alone. Dropping any other
        # column of a combination changes what the remaining coefficients measure.
        if (
            not is_dummy[j]
            and len(earlier) == 1
            and redundant_columns(x, [*earlier, j], None, True)
        ):
            continue
        if constant is not None and is_dummy[constant] and any(is_dummy[k] for k in partners):
            partners.append(constant)
        for k in partners:
            others = [names[i] for i in (j, *partners) if i != k]
            entangled[names[k]] = f"it is collinear with {listing(others)}"
    if removed:
        shown = "; ".join(f"{quote(name)} ({why})" for name, why in list(removed.items())[:10])
        message = f"Removed {count(len(removed), 'term')} that the data cannot estimate: {shown}."
        if any(k < n_written for earlier in redundant.values() for k in earlier):
            message += " The terms that remain take up their effects."
        selection.warn("collinear_terms_removed", message)
    if not kept and not n_groups:
        refuse("formula", "Every regressor is zero in the rows in use. Add an intercept.")
    return kept, entangled | removed
