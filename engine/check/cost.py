"""What a replication costs beside the fits and draws, which its method's own model counts.

That is the design, the covariances and the warnings. One job hardly notices them. The figures are
rough, and never measured at run time: a resumed job must decide as it did before.
"""

from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.api_schemas.specs.few_clusters import FewClustersSpec
from quantinfer.api_schemas.specs.placebo import BINARY
from quantinfer.engine.formula import Design

_QUANTILE_SECONDS, _CELL_SECONDS = 3e-4, 2e-7
# For each cluster that is fitted alone. A probit or logit may need a search for separation.
_CLUSTER_SECONDS, _BINARY_SECONDS = 1e-4, 7e-4


def least_seconds(spec: ModelSpec, n_rows: int, width: int = 1) -> float:
    passes = len(spec.quantiles) if getattr(spec, "by_quantile", True) else 1
    return passes * (_QUANTILE_SECONDS + _CELL_SECONDS * n_rows * width)


def overhead_seconds(spec: ModelSpec, design: Design) -> float:
    width = (1 + len(design.terms)) * (2 if design.n_groups else 1)
    seconds = least_seconds(spec, design.y.size, width)
    if isinstance(spec, FewClustersSpec):
        each = _BINARY_SECONDS if getattr(spec, "estimator", None) in BINARY else _CLUSTER_SECONDS
        seconds += each * (design.n_clusters or 0)
    return seconds
