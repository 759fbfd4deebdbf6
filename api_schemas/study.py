"""The details of `simulation`. A row also holds its cell's parameters, each under its name."""

from typing import Any

from quantinfer.api_schemas.details import Details, Fields, Number


class Cell(Fields):
    cell: int
    replications: int


class Rejection(Cell):
    label: str
    test: str
    term: str | None
    quantile: float | None
    subgroup: str | None
    alternative: str
    primary: bool
    failed: int
    rate: float
    std_error: float
    # Of a method's first test: at the critical p-value that gives its level in the null cell.
    size_adjusted_rate: float | None = None
    size_adjusted_std_error: float | None = None


class PValueCurve(Cell):
    """The share of a method's first p-values that are at or below each of some levels."""

    label: str
    test: str
    quantile: float | None
    levels: list[float]
    rates: list[float]


class Coverage(Cell):
    """Of a term's band, or of all the bands together if the term is null."""

    label: str
    term: str | None
    coverage: Number
    coverage_std_error: Number
    width: Number
    width_std_error: Number


class Accuracy(Coverage):
    quantile: float | None
    truth: Number
    mean_estimate: Number
    bias: Number
    bias_std_error: Number
    rmse: Number
    mean_std_error: Number


class PowerCurve(Fields):
    label: str
    test: str
    quantile: float | None
    parameter: str
    rates: list[float]
    std_errors: list[float]
    power: float
    minimum_detectable_effect: Number
    std_error: Number

    @property
    def points(self) -> list[float]:
        """The parameter's values. Their key, `values`, is the name of a method of every dict."""
        return list(self["values"])


class Occurrences(Fields):
    """How many replications gave a warning, or failed with an error."""

    cell: int
    label: str
    code: str
    count: int


class StoredTally(Fields):
    """The sums from which `merge` joins studies. `engine.simulation.tally` says what they hold."""

    replications: list[list[list[int]]]
    rows: list[list[Any]]
    entries: list[int]
    sums: list[list[Number]]
    p_values: list[int]
    messages: list[list[Any]]


class StudyDetails(Details):
    completed: int
    total: int
    parameters: list[str]
    cells: list[Cell]
    rejections: list[Rejection]
    accuracy: list[Accuracy]
    bands: list[Coverage]
    power_curves: list[PowerCurve]
    failures: list[Occurrences]
    warnings: list[Occurrences]
    # The parameter that is 0 under the null, if the cells have one.
    power_parameter: str | None = None
    p_value_curves: list[PValueCurve] | None = None
    tally: StoredTally | None = None


# The columns of a study's tables and of its replications, which no parameter may displace.
TAKEN_NAMES = frozenset(
    name
    for table in (Rejection, PValueCurve, Accuracy, PowerCurve, Occurrences)
    for name in table.names()
) | {"values", "replication", "kind", "statistic", "p_value", "reject", "estimate"}
TAKEN_NAMES |= {"ci_lower", "ci_upper", "band_lower", "band_upper"}
