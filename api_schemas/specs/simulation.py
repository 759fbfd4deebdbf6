"""The spec of `simulation`."""

import math
from collections import Counter
from collections.abc import Mapping
from itertools import product
from typing import Annotated, Any, Literal, Self

from pydantic import Field, TypeAdapter, ValidationError, model_validator

from quantinfer.api_schemas.specs.base import About, BaseSpec
from quantinfer.api_schemas.specs.methods import METHODS, MethodSpec
from quantinfer.api_schemas.specs.processes import Process
from quantinfer.api_schemas.study import StudyDetails

Value = int | float | str
_PROCESS: TypeAdapter[Process] = TypeAdapter(Process)
# Every cell is validated with the request, so a grid must not be able to stall the front end.
MAX_CELLS = 1000


class SimulationSpec(BaseSpec):
    """A Monte Carlo study, in which all the methods face the same generated data."""

    about = About(
        "Monte Carlo study",
        "the size, power and coverage of methods",
        None,
        {"process": "clustered clusters=12 assignment=within", "grid": "effect=0:0.6:0.2"}
        | {"methods": ["crk", "fit"], "replications": "100", "formula": "y ~ d"}
        | {"cluster": "cluster", "quantiles": "0.5"},
        StudyDetails,
        keeps_parts=True,
    )

    method: Literal["simulation"]
    process: Process = Field(description="The data-generating process.")
    grid: (
        dict[str, Annotated[list[Value], Field(min_length=1)]]
        | Annotated[list[dict[str, Value]], Field(min_length=1)]
    ) = Field({}, description="Parameters of the process: values to cross, or a list of cells.")
    methods: list[MethodSpec] = Field(
        min_length=1, max_length=100, description="Ordinary job specs, with no data."
    )
    labels: list[str] | None = Field(None, description="A name for each of `methods`.")
    replications: int = Field(1000, ge=1, description="In each cell.")
    first_replication: int = Field(
        0, ge=0, le=2**40, description="Where the count starts, so that parts can run apart."
    )
    power: float = Field(0.8, gt=0, lt=1, description="The power of the minimum detectable effect.")
    power_parameter: str | None = Field(
        None, description="The axis of power curves; by default `effect`, if the grid varies it."
    )
    keep_replications: bool | None = Field(
        None,
        description="Keep each replication's tests and estimates. By default the service does, "
        "and a run in your own process does not.",
    )

    @property
    def keeps_parts(self) -> bool:
        return self.keep_replications is not False

    def cells(self) -> list[dict[str, Value]]:
        """Return the parameters that each cell sets. The last of a crossed grid varies fastest."""
        if isinstance(self.grid, list):
            return self.grid
        return [dict(zip(self.grid, row, strict=True)) for row in product(*self.grid.values())]

    def processes(self) -> list[Process]:
        """Return the process of each cell."""
        fields = self.process.model_dump()
        return [_PROCESS.validate_python(fields | cell) for cell in self.cells()]

    def parameters(self) -> list[dict[str, Any]]:
        """Return, for each cell, the value of every parameter that the grid sets anywhere."""
        names = dict.fromkeys(name for cell in self.cells() for name in cell)
        return [{name: getattr(process, name) for name in names} for process in self.processes()]

    def method_labels(self) -> list[str]:
        """Return `labels`, or the methods' names, numbered where one is used twice."""
        if self.labels is not None:
            return self.labels
        uses = Counter(spec.method for spec in self.methods)
        return [
            spec.method if uses[spec.method] == 1 else f"{spec.method}_{position}"
            for position, spec in enumerate(self.methods, 1)
        ]

    @model_validator(mode="after")
    def _valid_grid(self) -> Self:
        grid = self.grid
        count = len(grid) if isinstance(grid, list) else math.prod(map(len, grid.values()))
        if count > MAX_CELLS:
            raise ValueError(f"the grid has {count:,} cells; split it into jobs of {MAX_CELLS:,}")
        known = set(type(self.process).model_fields) - {"name"}
        varied = {name for cell in self.cells() for name in cell}
        if unknown := sorted(varied - known):
            raise ValueError(
                f"the grid sets {unknown[0]}, which is no parameter of {self.process.name}; "
                f"choose from {', '.join(sorted(known))}"
            )
        try:
            parameters = self.parameters()
        except ValidationError as error:
            fault = error.errors()[0]
            where = "".join(f"{step}: " for step in fault["loc"][1:2])
            text = fault["msg"].removeprefix("Value error, ")
            raise ValueError(f"in a cell of the grid, {where}{text}") from None
        if len({str(cell) for cell in parameters}) < count:
            raise ValueError("the grid has the same cell twice; list each once")
        if self.power_parameter is not None and not all(
            isinstance(cell.get(self.power_parameter), int | float) for cell in parameters
        ):
            raise ValueError("power_parameter must be a numeric parameter that the grid varies")
        return self

    @model_validator(mode="after")
    def _valid_methods(self) -> Self:
        if any(spec.dataset is not None or spec.data is not None for spec in self.methods):
            raise ValueError("the methods of a study get their data from its process; remove it")
        if any(spec.check for spec in self.methods):
            raise ValueError("a study measures its methods' levels itself; remove their `check`")
        if self.labels is not None and not (
            len(set(self.labels)) == len(self.labels) == len(self.methods)
        ):
            raise ValueError("labels needs one distinct name for each of methods")
        return self

    @classmethod
    def citations(cls, fields: Mapping[str, Any]) -> list[str]:
        each = (METHODS[spec["method"]].citations(spec) for spec in fields["methods"])
        return list(dict.fromkeys(citation for cited in each for citation in cited))
