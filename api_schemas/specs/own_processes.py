"""What a researcher brings to a study: a process by one of three routes, and tests in Python."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PlainSerializer, WithJsonSchema, model_validator

from quantinfer.api_schemas.specs.base import MAX_SEED, Options

# What a grid may set a parameter or an option to.
Value = int | float | str | bool | list[int | float]
Expression = int | float | str
LOCAL_ONLY = (
    "A Python function runs only in quantinfer.run, which must be given the function itself: the "
    "service never runs a user's code. For the service, write the process as `declared`, or "
    "upload its samples as `supplied`."
)


def function_name(function: Any) -> str:
    if isinstance(function, str):
        return function
    inner = getattr(function, "func", function)
    return str(getattr(inner, "__name__", type(inner).__name__))


def _function_or_name(function: Any) -> Any:
    if not (callable(function) or isinstance(function, str)):
        raise ValueError("give a Python function")
    return function


# A result records the function's name in its place.
Function = Annotated[
    Any,
    AfterValidator(_function_or_name),
    PlainSerializer(function_name, when_used="json"),
    WithJsonSchema({"type": "string", "description": "Only for `quantinfer.run`."}),
]


def keywords_of(function: Callable[..., Any] | str) -> list[str]:
    """Name the arguments that a function takes after its first, if they can be known."""
    if isinstance(function, str):
        return []
    try:
        _, *others = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [one.name for one in others if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)]


class OwnProcess(Options):
    truth: dict[str, Expression] = Field(
        {},
        max_length=200,
        description="Each term's true coefficient: a number, or an expression that may use "
        "`quantile` and the parameters or, if the samples are supplied, their columns.",
    )


class Supplied(OwnProcess):
    """The job's dataset holds the samples, one below another."""

    name: Literal["supplied"]
    replication: str = Field(description="The column of whole numbers that tells samples apart.")
    cells: list[str] = Field(
        [], max_length=20, description="The columns whose values make the cells of the study."
    )


class Declared(OwnProcess):
    """Columns written in the formula language, with random laws."""

    name: Literal["declared"]
    parameters: dict[str, int | float | str | bool] = Field(
        {}, max_length=200, description="Constants that expressions use and a grid may vary."
    )
    levels: dict[str, Expression] = Field(
        min_length=1,
        max_length=8,
        description="How many values each level takes within those before it. There is a row "
        "for each combination, and each level is a column that counts from 1.",
    )
    columns: dict[str, Expression] = Field(
        min_length=1, max_length=500, description="Each column's expression, evaluated in order."
    )

    @model_validator(mode="after")
    def _distinct_names(self) -> Self:
        seen = set()
        for name in (*self.parameters, *self.levels, *self.columns):
            if name in seen:
                raise ValueError(f"{name} names two of the parameters, levels and columns")
            seen.add(name)
        return self


class PythonProcess(OwnProcess):
    """`function(rng, **parameters)` returns a sample. Only `quantinfer.run` takes it."""

    name: Literal["python"]
    function: Function
    parameters: dict[str, Value] = Field({}, description="The function's keyword arguments.")


class PythonTest(Options):
    """`function(data, **options)` returns a p-value. Only `quantinfer.run` takes it."""

    method: Literal["python"]
    function: Function
    options: dict[str, Value] = Field({}, description="The function's keyword arguments.")
    alpha: float = Field(0.05, gt=0, lt=1, description="It rejects if p is no more than this.")
    seed: int | None = Field(None, ge=0, le=MAX_SEED, description="Of its argument `rng`.")
