"""From a table and a spec to a design matrix. JAX is never loaded."""

from quantinfer.engine.formula.building import build_design
from quantinfer.engine.formula.design import Design
from quantinfer.engine.formula.sample import Sample, select_rows

__all__ = ["Design", "Sample", "build_design", "select_rows"]
