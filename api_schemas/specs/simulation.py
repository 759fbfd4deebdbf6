"""The spec of `simulation`."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import product
from typing import Annotated, Any, Literal, Self

from pydantic import Field, TypeAdapter, ValidationError, model_validator

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.specs.base import About, BaseSpec, ModelSpec
from quantinfer.api_schemas.specs.methods import METHODS, AnyMethod
from quantinfer.api_schemas.specs.own_processes import (
    Declared,
    PythonProcess,
    PythonTest,
    Supplied,
    Value,
    function_name,
    keywords_of,
)
from quantinfer.api_schemas.specs.processes import Process
from quantinfer.api_schemas.study import TAKEN_NAMES, StudyDetails

StudyMethod = Annotated[AnyMethod | PythonTest, Field(discriminator="method")]
_PROCESS: TypeAdapter[Process] = TypeAdapter(Process)
# Every cell is validated with the request, so a grid must not be able to stall the front end.
MAX_CELLS = 1000
MAX_REPLICATION = 2**40
_REPLICATIONS = 1000
_NOT_OPTIONS = {"method", "dataset", "data", "device", "check", "check_replications", "keep_draws"}
_NO_FAMILY = "a study's methods take one outcome and no `subgroups`; give a method for each"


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
    ) = Field(
        {},
        description="Parameters of the process and options of the methods: values to cross, or "
        "a list of cells.",
    )
    methods: list[StudyMethod] = Field(
        min_length=1, max_length=100, description="Ordinary job specs, with no data."
    )
    labels: list[str] | None = Field(None, description="A name for each of `methods`.")
    replications: int | None = Field(
        None, ge=1, description="In each cell: by default 1,000, or all that are supplied."
    )
    first_replication: int | None = Field(
        None,
        ge=0,
        le=MAX_REPLICATION,
        description="Where the count starts, so that parts of a study can run apart: by default "
        "at 0, or at the first that is supplied.",
    )
    power: float = Field(0.8, gt=0, lt=1, description="The power of the minimum detectable effect.")
    power_parameter: str | None = Field(
        None,
        description="The axis of power curves, which is 0 under the null: by default `effect`, "
        "or the parameter that is a term's `truth`.",
    )
    keep_replications: bool | None = Field(
        None,
        description="Keep each replication's tests and estimates. By default the service does, "
        "and a run in your own process does not.",
    )

    @property
    def keeps_parts(self) -> bool:
        return self.keep_replications is not False

    @property
    def runs_python(self) -> bool:
        """Whether the process or a test is a function of the user's."""
        own = (PythonProcess, PythonTest)
        return any(isinstance(part, own) for part in (self.process, *self.methods))

    def cells(self) -> list[dict[str, Value]]:
        """Return what each cell of the grid sets. The last of a crossed grid varies fastest."""
        if isinstance(self.grid, list):
            return self.grid
        return [dict(zip(self.grid, row, strict=True)) for row in product(*self.grid.values())]

    def varied(self) -> list[str]:
        """Name all that the grid sets anywhere."""
        return list(dict.fromkeys(name for cell in self.cells() for name in cell))

    def processes(self) -> list[Process]:
        """Return the process of each cell."""
        fields, own = self.process.model_dump(), self._process_parameters(self.process)
        chosen: list[dict[str, Any]]
        chosen = [{name: cell[name] for name in cell if name in own} for cell in self.cells()]
        if isinstance(self.process, Declared | PythonProcess):
            chosen = [{"parameters": {**own, **cell}} for cell in chosen]
        return [_PROCESS.validate_python(fields | cell) for cell in chosen]

    def method_specs(self) -> list[list[StudyMethod]]:
        """Return each cell's methods. Cells that set a method's options alike share its spec."""
        targets = {name: self.options_named(name) for name in self.varied()}
        made: dict[tuple[int, str], StudyMethod] = {}
        rows = []
        for cell in self.cells():
            changes: dict[int, dict[str, Value]] = {}
            for name, value in cell.items():
                for position, option in targets[name]:
                    changes.setdefault(position, {})[option] = value
            row = list(self.methods)
            for position, options in changes.items():
                key = position, str(options)
                if key not in made:
                    made[key] = _with_options(self.methods[position], options)
                row[position] = made[key]
            if len(made) > MAX_CELLS:
                raise ValueError(f"the grid makes over {MAX_CELLS:,} method specs; split it")
            rows.append(row)
        return rows

    def options_named(self, name: str) -> list[tuple[int, str]]:
        """Return the methods, by position, and the option of theirs that a name in the grid means.

        A parameter of the process goes first. OPTION and methods.OPTION mean every method that has
        the option, and LABEL.OPTION one method.
        """
        if name in self._process_parameters(self.process):
            return []
        owner, _, option = name.rpartition(".")
        return [
            (position, option)
            for position, label in enumerate(self.method_labels())
            if owner in ("", "methods", label) and option in _options(self.methods[position])
        ]

    def parameters(self) -> list[dict[str, Any]]:
        """Return, for each cell of the grid, the value of all that the grid sets anywhere."""
        targets = {name: self.options_named(name) for name in self.varied()}
        rows = []
        for process, methods in zip(self.processes(), self.method_specs(), strict=True):
            own, row = self._process_parameters(process), {}
            for name, options in targets.items():
                if options:
                    position, option = options[0]
                    row[column_name(name, "methods")] = _option(methods[position], option)
                else:
                    row[column_name(name, "process")] = own[name]
            rows.append(row)
        return rows

    def method_labels(self) -> list[str]:
        """Return `labels`, or the methods' names, numbered where one is used twice."""
        if self.labels is not None:
            return self.labels
        names = [
            function_name(spec.function) if isinstance(spec, PythonTest) else spec.method
            for spec in self.methods
        ]
        uses = Counter(names)
        return [name if uses[name] == 1 else f"{name}_{k}" for k, name in enumerate(names, 1)]

    @staticmethod
    def _process_parameters(process: Process) -> Mapping[str, Any]:
        if isinstance(process, Declared | PythonProcess):
            return process.parameters
        if isinstance(process, Supplied):
            return {}
        return {name: value for name, value in process if name != "name"}

    @model_validator(mode="before")
    @classmethod
    def _functions_as_specs(cls, fields: Any) -> Any:
        """Take a bare function as a process or a test."""
        if not isinstance(fields, dict):
            return fields
        if callable(process := fields.get("process")):
            fields = fields | {"process": {"name": "python", "function": process}}
        if isinstance(methods := fields.get("methods"), list):
            specs = [{"method": "python", "function": m} if callable(m) else m for m in methods]
            fields = fields | {"methods": specs}
        return fields

    @model_validator(mode="after")
    def _valid_methods(self) -> Self:
        ours = [spec for spec in self.methods if isinstance(spec, ModelSpec)]
        if any(spec.dataset is not None or spec.data is not None for spec in ours):
            raise ValueError("the methods of a study get their data from its process; remove it")
        if any(spec.check for spec in ours):
            raise ValueError("a study measures its methods' levels itself; remove their `check`")
        if any(spec.is_family for spec in ours):
            raise ValueError(_NO_FAMILY)
        if any(getattr(spec, "keep_draws", False) for spec in ours):
            raise ValueError("a study keeps no draws; fetch one replication with `sample` for them")
        if self.labels is not None and not (
            len(set(self.labels)) == len(self.labels) == len(self.methods)
        ):
            raise ValueError("labels needs one distinct name for each of methods")
        if self.replications is None and not isinstance(self.process, Supplied):
            self.replications = _REPLICATIONS
        return self

    @model_validator(mode="after")
    def _valid_grid(self) -> Self:
        grid = self.grid
        count = len(grid) if isinstance(grid, list) else math.prod(map(len, grid.values()))
        if count > MAX_CELLS:
            raise ValueError(f"the grid has {count:,} cells; split it into jobs of {MAX_CELLS:,}")
        self._declare_arguments()
        known = self._process_parameters(self.process)
        for name in self.varied():
            if name not in known and not self.options_named(name):
                choices = f"; the process has {', '.join(sorted(known))}" if known else ""
                raise ValueError(
                    f"the grid sets {name}, which is no parameter of {self.process.name} and no "
                    f"option of a method{choices}"
                )
        try:
            parameters = self.parameters()
        except ValidationError as error:
            fault = error.errors()[0]
            steps = [step for step in fault["loc"] if step != self.process.name]
            where = "".join(f"{step}: " for step in steps[:1])
            text = fault["msg"].removeprefix("Value error, ")
            raise ValueError(f"in a cell of the grid, {where}{text}") from None
        if len(set(map(cell_key, parameters))) < count:
            raise ValueError("the grid has the same cell twice; list each once")
        # The cells of supplied samples are known only with the data.
        if not isinstance(self.process, Supplied) and not self.can_draw_power(parameters):
            raise ValueError("power_parameter must be a numeric parameter that the grid varies")
        return self

    def power_axis(self, parameters: Iterable[Mapping[str, Any]]) -> str | None:
        """Name the parameter that is 0 under the null: as asked, or `effect`, or a lone truth."""
        cells = list(parameters)
        numeric = [k for k in cells[0] if all(isinstance(cell[k], int | float) for cell in cells)]
        named = self.power_parameter or "effect"
        for name in (named, column_name(named, "process")):
            if name in numeric:
                return name
        truths = [name for name in numeric if name in getattr(self.process, "truth", {}).values()]
        return truths[0] if len(truths) == 1 and self.power_parameter is None else None

    def alphas(self, parameters: Iterable[Mapping[str, Any]]) -> list[list[float]]:
        """Return each method's level in each of the cells that have these parameters."""
        names = [column_name(name, "methods") for name in self.varied() if self.options_named(name)]

        def options(cell: Mapping[str, Any]) -> tuple[Any, ...]:
            return cell_key({name: cell[name] for name in names})

        levels = {
            options(cell): [spec.alpha for spec in specs]
            for cell, specs in zip(self.parameters(), self.method_specs(), strict=True)
        }
        return [levels[options(cell)] for cell in parameters]

    def can_draw_power(self, parameters: Iterable[Mapping[str, Any]]) -> bool:
        return self.power_parameter is None or self.power_axis(parameters) is not None

    def _declare_arguments(self) -> None:
        """List the functions' arguments that the grid sets, since a result keeps no function."""
        if isinstance(self.process, PythonProcess):
            process = self.process
            process.parameters = self._arguments(process.function, [""]) | process.parameters
        for spec, label in zip(self.methods, self.method_labels(), strict=True):
            if isinstance(spec, PythonTest):
                prefixes = ["methods.", f"{label}.", ""]
                spec.options = self._arguments(spec.function, prefixes) | spec.options

    def _arguments(self, function: Any, prefixes: list[str]) -> dict[str, Value]:
        """Return a function's arguments that every cell sets, with their first values."""
        cells, taken = self.cells(), self._process_parameters(self.process)
        return {
            argument: cells[0][name]
            for argument in keywords_of(function)
            for name in (prefix + argument for prefix in prefixes)
            if name not in taken and all(name in cell for cell in cells)
        }

    @classmethod
    def citations(cls, fields: Mapping[str, Any]) -> list[str]:
        ours = [spec for spec in fields["methods"] if spec["method"] in METHODS]
        each = (METHODS[spec["method"]].citations(spec) for spec in ours)
        return list(dict.fromkeys(citation for cited in each for citation in cited))


def column_name(parameter: str, owner: str) -> str:
    """Name a parameter in a study's tables, where a name such as `rate` is taken."""
    return f"{owner}.{parameter}" if parameter in TAKEN_NAMES else parameter


def cell_key(parameters: Mapping[str, Any]) -> tuple[Any, ...]:
    """Return what is equal for two cells if they set the same values."""
    values = ((name, parameters[name]) for name in sorted(parameters))
    return tuple((name, tuple(v) if isinstance(v, list) else v) for name, v in values)


def _options(spec: StudyMethod) -> set[str]:
    if isinstance(spec, PythonTest):
        return {"alpha", *spec.options}
    return set(type(spec).model_fields) - _NOT_OPTIONS


def _option(spec: StudyMethod, name: str) -> Any:
    if isinstance(spec, PythonTest):
        return spec.options.get(name, spec.alpha)
    value = getattr(spec, name)
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    return value if isinstance(value, int | float | str | list | None) else str(value)


def _with_options(spec: StudyMethod, options: dict[str, Value]) -> StudyMethod:
    fields = spec.model_dump(exclude_none=True)
    if isinstance(spec, PythonTest):
        arguments = {name: value for name, value in options.items() if name in spec.options}
        fields |= {"options": spec.options | arguments, "alpha": options.get("alpha", spec.alpha)}
    else:
        fields |= options
    varied = type(spec).model_validate(fields)
    if isinstance(varied, ModelSpec) and varied.is_family:
        raise InputError("invalid_spec", _NO_FAMILY, "grid")
    return varied
