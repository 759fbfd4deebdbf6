"""A fitted model as JSON, and its quantiles for new rows. A saved model is untrusted."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.estimator_traits import traits_of
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.predictions import FactorLevels, FittedModel
from quantinfer.api_schemas.results import Result
from quantinfer.engine.data import Column, Table
from quantinfer.engine.data.messages import listing
from quantinfer.engine.formula.bases import basis_of
from quantinfer.engine.formula.design import Design
from quantinfer.engine.formula.expression import BASES, Call, calls, column_names
from quantinfer.engine.formula.recipe import Recipe
from quantinfer.engine.formula.terms import Formula, parse_formula

# A result holds no more values of fixed effects than this, about 2 MB.
MOST_EFFECTS = 100_000


class Solution(NamedTuple):
    """A design's fit at T quantiles. NaN marks a quantile that has none."""

    coefficients: np.ndarray  # (T, p), with the dummies of fixed effects
    effects: np.ndarray  # (T, G), of the fixed effect that has no dummies

    def mean_effects(self, design: Design, cells: np.ndarray) -> np.ndarray:
        """Average the sum of each row's fixed effects within cells of rows, (T, C)."""
        if not design.effects:
            return np.zeros((len(self.effects), 1))
        assert design.groups is not None
        weights = np.ones(cells.size) if design.weights is None else design.weights
        totals = [
            np.bincount(cells, weights * (own[design.groups] + design.other_effects(slopes)))
            for own, slopes in zip(self.effects, self.coefficients, strict=True)
        ]
        return np.array(totals) / np.bincount(cells, weights)


def saved(design: Design, solution: Solution) -> FittedModel:
    """Describe a fit as JSON: its coefficients, and all that coding new rows takes."""
    recipe = design.recipe
    curves = dict(zip(design.terms, _listed(solution.coefficients.T), strict=True))
    n_quantiles, effects = len(solution.effects), None
    if n_quantiles * sum(map(len, recipe.effects.values())) <= MOST_EFFECTS:
        # A reference level has no dummy, and nor has a level that others span.
        zero = [0.0] * n_quantiles
        dummies = {term: curves[term] for term in design.terms[design.n_reported :]}
        effects = {
            name: {level: dummies.get(f"C({name})[T.{level}]", zero) for level in levels}
            for name, levels in recipe.effects.items()
        }
        if design.group_labels is not None:
            absorbed = max(recipe.effects, key=lambda name: len(recipe.effects[name]))
            effects[absorbed] = dict(
                zip(design.group_labels, _listed(solution.effects.T), strict=True)
            )
    return FittedModel(
        columns=recipe.columns,
        coefficients={term: curves[term] for term in recipe.terms},
        factors={
            name: FactorLevels(levels=levels, reference=reference)
            for name, (levels, reference) in recipe.levels.items()
        },
        constants=[_listed(np.array(recipe.constants[call])) for call in _learning(recipe.formula)],
        mean_effect=_listed(solution.mean_effects(design, np.zeros(design.y.size, np.intp))[:, 0]),
        effects=effects,
    )


def predict(result: Result, table: Table, limits: Limits) -> np.ndarray:
    """Return the fitted quantiles (rows, T), NaN for a row that lacks a regressor.

    Rows that have none of the columns of the fixed effects get their mean.
    """
    model, recipe = _restored(result, limits)
    width = max(len(recipe.terms), len(result.quantiles))
    limits.enforce("max_cells", table.n_rows * width, "The predictions take {} cells", "data")
    formula = recipe.formula
    regressors = {name for factor in formula.factors for name in column_names(factor.node)}
    own = [n for term in formula.fixed_effects for f in term for n in column_names(f.node)]
    own = [name for name in own if name not in regressors] or own
    with_effects = any(map(table.matches, own))
    if with_effects and model.effects is None:
        message = (
            f"The result keeps no fixed effects, since they are over {MOST_EFFECTS:,} numbers. "
            f"Leave {listing(own)} out for their mean, or fit fewer quantiles, or use predict_at."
        )
        raise InputError("effects_not_kept", message, "data")
    coded = recipe.code(table, limits, with_effects=with_effects)
    shape = -1, len(result.quantiles)
    found = coded.x @ np.array([*model.coefficients.values()], float).reshape(shape)
    for name, codes in coded.effects.items():
        found += np.array([*(model.effects or {})[name].values()], float)[codes]
    values = np.full((table.n_rows, len(result.quantiles)), np.nan)
    values[coded.rows] = found if with_effects else found + np.array(model.mean_effect, float)
    return values


def rearranged(values: np.ndarray, quantiles: Sequence[float]) -> np.ndarray:
    """Sort each row of (K, T) to rise with the quantile. Quantiles with no values stay out."""
    order = np.argsort(quantiles)
    order = order[~np.isnan(values).all(axis=0)[order]]
    ordered = values.copy()
    ordered[:, order] = np.sort(values[:, order], axis=1)
    return ordered


def _listed(values: np.ndarray) -> list[Any]:
    """Turn an array into nested lists, with None for what is not finite."""
    finite = np.isfinite(values)
    return list((values if finite.all() else np.where(finite, values, np.array(None))).tolist())


def _learning(formula: Formula) -> list[Call]:
    """List the calls among the regressors and fixed effects that take constants from the data."""
    factors = (*formula.factors, *(factor for term in formula.fixed_effects for factor in term))
    every = dict.fromkeys(call for factor in factors for call in calls(factor.node))
    return [call for call in every if call.function in ("center", "scale", *BASES)]


def _restored(result: Result, limits: Limits) -> tuple[FittedModel, Recipe]:
    """Rebuild a saved result's model and the recipe that codes new rows for it.

    The formula is read anew, through the allow-list, and the model is checked against it.
    """
    model, text = result.fitted_model, result.provenance.spec.get("formula")
    estimator = str(result.provenance.spec.get("estimator"))
    if traits_of(estimator).marginal:
        message = f"{estimator} is about unconditional quantiles, and predicts none for a row."
        raise InputError("no_model", message)
    if result.estimates and result.estimates[0].outcome is not None:
        message = "A job with several outcomes or subgroups keeps no model. Run one member alone."
        raise InputError("no_model", message)
    if model is None:
        message = (
            "This result holds no model to predict from. fit, wild_bootstrap and subsampling keep "
            f"one since release 0.3.0, and this is a result of {result.method} from release "
            f"{result.provenance.versions.get('quantinfer')}. Run the job again with one of them."
        )
        raise InputError("no_model", message)
    header = Table({name: Column("number", np.empty(0)) for name in model.columns})
    formula = parse_formula(str(text), header, limits)
    learning = _learning(formula)
    constants = [tuple(np.array(each, float).tolist()) for each in model.constants]
    names = [":".join(factor.name for factor in term) for term in formula.fixed_effects]
    if not (
        len(model.mean_effect) == len(result.quantiles) > 0
        and len(learning) == len(constants)
        and all(map(_accepts, learning, constants))
        and set(model.factors) <= {factor.name for factor in formula.factors}
        and (model.effects is None or set(model.effects) == set(names))
    ):
        raise InputError("invalid_result", "The result's model does not fit its formula.")
    return model, Recipe(
        formula,
        model.columns,
        list(model.coefficients),
        {name: (factor.levels, factor.reference) for name, factor in model.factors.items()},
        {name: list(levels) for name, levels in (model.effects or {}).items()},
        dict(zip(learning, constants, strict=True)),
    )


def _accepts(call: Call, constants: tuple[float, ...]) -> bool:
    """Whether saved constants are valid for a call of center(), scale() or a basis."""
    basis = basis_of(call)
    return len(constants) == 2 if basis is None else basis.accepts(constants)
