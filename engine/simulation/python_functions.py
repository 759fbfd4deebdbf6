"""A process and tests that are the researcher's own Python functions, in their own process."""

import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import ValidationError

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Estimate, Findings, HypothesisTest, Notice
from quantinfer.api_schemas.specs.own_processes import (
    PythonProcess,
    PythonTest,
    function_name,
    keywords_of,
)
from quantinfer.engine.data import Table, table_from_arrays, table_from_frame
from quantinfer.engine.inference.randomness import generator
from quantinfer.engine.simulation.own_truth import OwnSampler

_OF_TEST = ("p_value", "statistic")
_OF_ESTIMATE = ("estimate", "std_error", "ci_lower", "ci_upper")
_FIELDS = (*_OF_TEST, *_OF_ESTIMATE, "term", "quantile", "name")


class PythonSampler(OwnSampler):
    """The size of its samples is known only from a trial, so `max_rows` is that of the first."""

    def __init__(self, process: PythonProcess, seed: int, first: int, limits: Limits) -> None:
        super().__init__(process.truth, process.parameters, limits)
        self._process, self._limits = process, limits
        started = time.perf_counter()
        trial = self.sample(seed, first)
        self.seconds = time.perf_counter() - started
        self._rows, self.n_columns = trial.n_rows, len(trial.data)

    @property
    def max_rows(self) -> int:
        return self._rows

    def sample(self, seed: int, replication: int) -> Table:
        """Call the user's function with one replication's generator, and make a table of its
        result.
        """
        function, parameters = self._process.function, self._process.parameters
        try:
            made = function(generator(seed, "data", replication), **parameters)
        except Exception as error:
            error.add_note(f"In replication {replication} of a study, with {parameters}.")
            raise
        if isinstance(made, Mapping):
            return self._from_columns(made)
        if not hasattr(made, "columns"):
            raise self._fault(f"a data frame or a dict of columns, not {type(made).__name__}")
        if hasattr(made, "dtypes") and all(_is_plain(kind) for kind in made.dtypes):
            return self._from_columns(made)
        return table_from_frame(made, self._limits)

    def seeding_notices(self, seed: int, replication: int) -> list[Notice]:
        """Warn unless the sample is a function of `rng`: the same again, and new for another."""
        first, again, other = (self.sample(seed, replication + k).digest for k in (0, 0, 1))
        if first == again != other:
            return []
        fault = "two different samples from the same `rng`, so the study cannot be repeated"
        if first == again:
            fault = "the same sample in two replications, so the rates may mean nothing"
        message = (
            f"{function_name(self._process.function)} gave {fault}. Draw every random number from "
            "its first argument."
        )
        return [Notice(code="unseeded_process", message=message)]

    def _from_columns(self, made: Any) -> Table:
        """Make a table of a mapping of arrays, which must have one length."""
        # Copies, since a function may fill the same arrays again for its next sample.
        arrays = {str(name): np.array(values) for name, values in made.items()}
        shapes = {values.shape for values in arrays.values()}
        if len(shapes) != 1 or len(next(iter(shapes))) != 1 or shapes == {(0,)}:
            found = ", ".join(f"{name} {values.shape}" for name, values in arrays.items())
            raise self._fault(f"columns of one length, but their shapes are: {found or 'none'}")
        return table_from_arrays(arrays)

    def _fault(self, wanted: str) -> InputError:
        """Make the error that says what the user's function must return."""
        message = f"{function_name(self._process.function)} must return {wanted}."
        return InputError("invalid_process", message, "process.function")


def _is_plain(kind: Any) -> bool:
    """Whether a dtype is one of NumPy's own for numbers or booleans."""
    return isinstance(kind, np.dtype) and kind.kind in "biuf"


def run_test(spec: PythonTest, table: Table) -> Findings | InputError:
    """Call a test on its own copy of a sample. An exception is that replication's failure."""
    options: dict[str, Any] = dict(spec.options)
    if "rng" in keywords_of(spec.function):
        options["rng"] = np.random.default_rng(spec.seed)
    try:
        returned = spec.function(frame_of(table), **options)
    except Exception as error:
        failure = InputError("function_raised", f"{type(error).__name__}: {error}", "function")
        failure.__cause__ = error
        return failure
    try:
        return _findings(spec, table, returned)
    except (TypeError, ValueError, ValidationError) as error:
        detail = error.errors()[0]["msg"] if isinstance(error, ValidationError) else error
        message = (
            f"It returned {str(returned)[:80]} ({detail}). Return a p-value, or a dict or a list "
            f"of dicts with some of {', '.join(_FIELDS)}."
        )
        return InputError("invalid_return", message, "function")


def frame_of(table: Table) -> Any:
    """Return a new pandas frame. Whole numbers are integers, so that ids can index arrays."""
    import pandas as pd

    columns = {}
    for name, column in table.data.items():
        values = column.values
        if column.type != "number":
            columns[name] = Table({name: column}).frame[name]
        elif np.all((values == np.floor(values)) & (np.abs(values) < 2**53)):
            columns[name] = values.astype(np.int64)
        else:
            columns[name] = values
    return pd.DataFrame(columns, copy=True)


def _findings(spec: PythonTest, table: Table, returned: Any) -> Findings:
    """Turn what a user's test function returned, p-values or rows, into tests and estimates."""
    listed = returned if isinstance(returned, list) else [returned]
    tests, estimates = [], []
    for item in listed:
        row = item if isinstance(item, Mapping) else {"p_value": getattr(item, "pvalue", item)}
        if unknown := row.keys() - set(_FIELDS):
            raise ValueError(f"{min(unknown)} is not known")
        place = {"term": row.get("term"), "quantile": row.get("quantile")}
        if "p_value" in row:
            tests.append(_test(spec, row, place))
        if row.keys() & set(_OF_ESTIMATE):
            if place["term"] is None:
                raise ValueError("an estimate needs its term")
            estimates.append(_estimate(row, place))
    if not tests and not estimates:
        raise ValueError("it has no p-value and no estimate")
    if len({(row.term, row.quantile) for row in estimates}) < len(estimates):
        raise ValueError("two estimates have the same term and quantile")
    return Findings(
        method="python",
        n_obs=table.n_rows,
        n_clusters=None,
        quantiles=[],
        tests=tests,
        estimates=estimates,
    )


def _test(spec: PythonTest, row: Mapping[str, Any], place: dict[str, Any]) -> HypothesisTest:
    """Make a test of a row that a user's function returned, checking its p-value."""
    if isinstance(row["p_value"], bool | np.bool_):
        raise TypeError("a decision is not a p-value")
    p_value = float(row["p_value"])
    if not 0 <= p_value <= 1:
        raise ValueError("a p-value lies from 0 to 1")
    return HypothesisTest(
        hypothesis="",
        statistic=_finite(row.get("statistic")),
        critical_value=None,
        p_value=p_value,
        reject=p_value <= spec.alpha,
        name=row.get("name") or function_name(spec.function),
        **place,
    )


def _estimate(row: Mapping[str, Any], place: dict[str, Any]) -> Estimate:
    """Make an estimate of a row that a user's function returned."""
    ends = row.get("ci_lower"), row.get("ci_upper")
    if any(end is not None and math.isnan(end) for end in ends):
        raise ValueError("an end of the interval is NaN")
    numbers: dict[str, Any] = {name: _finite(row.get(name)) for name in _OF_ESTIMATE}
    return Estimate(**place, **numbers, unbounded=ends == (-math.inf, math.inf))


def _finite(value: Any) -> float | None:
    """Return a value as a float, or None if it is missing or not finite."""
    return float(value) if value is not None and math.isfinite(value) else None
