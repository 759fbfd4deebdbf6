"""The true coefficients of a researcher's own process, which its spec gives as expressions."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.own_processes import Expression
from quantinfer.engine.formula.expression import Constant, column_names
from quantinfer.engine.simulation.declared_expressions import (
    compiled,
    fault,
    faults_of,
    tree_of,
)
from quantinfer.engine.simulation.sampler import Sampler

QUANTILE = "quantile"


def names_in(truth: Mapping[str, Expression], limits: Limits) -> dict[str, str]:
    """Return the names that the expressions use besides `quantile`, each with a term that does."""
    length = sum(len(str(text)) for text in truth.values())
    limits.enforce("max_formula_length", length, "The truth has {} characters", "process.truth")
    names: dict[str, str] = {}
    for term, expression in truth.items():
        with faults_of("truth of", term, "truth"):
            names |= dict.fromkeys(column_names(tree_of(expression)), term)
    names.pop(QUANTILE, None)
    return names


class OwnSampler(Sampler):
    """Its truth holds for whatever a method estimates: only the researcher knows the estimand."""

    def __init__(
        self, truth: Mapping[str, Expression], parameters: Mapping[str, Any], limits: Limits
    ) -> None:
        self._truth = tuple(truth.items())
        self._used = names_in(truth, limits)
        self._parameters = parameters
        self._true_values(parameters, 0.5)

    def coefficients(self, quantile: float | None, estimator: str | None) -> dict[str, float]:
        """Evaluate the spec's `truth` at a quantile, whatever the estimator."""
        return self._true_values(self._parameters, quantile)

    def truth(self, replication: int, quantile: float | None) -> dict[str, float]:
        """Return the true coefficients of one replication."""
        return self.coefficients(quantile, None)

    def _true_values(self, known: Mapping[str, Any], quantile: float | None) -> dict[str, float]:
        """Evaluate the expressions of `truth`, with the `known` values of their names."""
        scalars = tuple(pair for pair in known.items() if not isinstance(pair[1], list))
        return _evaluated(self._truth, scalars, quantile)


@lru_cache(maxsize=4096)
def _evaluated(
    truth: tuple[tuple[str, Expression], ...],
    known: tuple[tuple[str, Any], ...],
    quantile: float | None,
) -> dict[str, float]:
    """A truth that uses `quantile` is NaN for an estimate that has none."""
    names = dict(known) | {QUANTILE: math.nan if quantile is None else quantile}
    values = {}
    for term, expression in truth:
        with faults_of("truth of", term, "truth"):
            value = compiled(term, expression, names, ()).value
            if not isinstance(value, Constant) or isinstance(value.value, str):
                raise fault("It must be a number, so it cannot use a random law or the rows.")
            values[term] = value.value if math.isfinite(value.value) else math.nan
    return values
