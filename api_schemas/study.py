"""The details of `simulation`. A row also holds its cell's parameters, each under its name."""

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
