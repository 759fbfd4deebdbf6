"""Inference on quantile regression processes with clustered data.

`run` computes in this process, `Client` on a server, and both return a `Result`. `advise` says
which method suits a design. `table` and `plot` present several results together. `merge` and
`sample` serve Monte Carlo studies, and `solve` fits plain arrays.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from quantinfer.api_schemas.errors import InputError
    from quantinfer.arrays import Solution, solve
    from quantinfer.client import Client
    from quantinfer.errors import ServiceError
    from quantinfer.local import advise, run
    from quantinfer.presenting import Table, plot, table
    from quantinfer.results import Advice, Result
    from quantinfer.studies import Sample, merge, sample

__all__ = [
    "Advice",
    "Client",
    "InputError",
    "Result",
    "Sample",
    "ServiceError",
    "Solution",
    "Table",
    "advise",
    "merge",
    "plot",
    "run",
    "sample",
    "solve",
    "table",
]

# Every part of the project lives in this package, so importing it must load nothing else.
_HOMES = {
    "Advice": "results",
    "Client": "client",
    "InputError": "api_schemas.errors",
    "Result": "results",
    "Sample": "studies",
    "ServiceError": "errors",
    "Solution": "arrays",
    "Table": "presenting",
    "advise": "local",
    "merge": "studies",
    "plot": "presenting",
    "run": "local",
    "sample": "studies",
    "solve": "arrays",
    "table": "presenting",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
