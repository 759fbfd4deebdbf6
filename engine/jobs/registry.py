"""Finds a method's modules by its name, and imports them only when they are needed."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs.base import BaseSpec, ModelSpec
from quantinfer.engine.jobs.footprint import Footprint
from quantinfer.engine.jobs.protocol import Method

if TYPE_CHECKING:
    from quantinfer.engine.data import Table


def build_inputs(spec: BaseSpec, table: "Table | None", limits: Limits) -> Any:
    """Check a spec against its data and return the method's inputs. Imports no JAX."""
    return import_module(f"{_folder(spec)}.inputs").build(spec, table, limits)


def footprint_of(spec: BaseSpec, inputs: Any) -> Footprint:
    """Apply a method's memory model to its inputs. Imports no JAX."""
    return import_module(f"{_folder(spec)}.memory").footprint(inputs)


def load_method(name: str) -> Method[Any, Any, Any]:
    """Import a method, and JAX with it."""
    return import_module(f"quantinfer.engine.methods.{name}.algorithm").METHOD


def load_job(spec: BaseSpec) -> Method[Any, Any, Any]:
    """Import the steps of a whole job: its method's, or those of what wraps the method."""
    return import_module(f"{_folder(spec)}.algorithm").METHOD


def _folder(spec: BaseSpec) -> str:
    """Name the package that runs a spec: its method's, or `family` or `check`, which wrap it."""
    if isinstance(spec, ModelSpec) and spec.is_family:
        return "quantinfer.engine.family"
    if isinstance(spec, ModelSpec) and spec.check:
        return "quantinfer.engine.check"
    return f"quantinfer.engine.methods.{spec.method}"
