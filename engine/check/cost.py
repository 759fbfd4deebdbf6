"""What a replication costs beside the fits and draws, which its method's own model counts.

That is the design, the covariances and the warnings. One job hardly notices them. The figures are
rough, and never measured at run time: a resumed job must decide as it did before.
"""

from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.api_schemas.specs.estimators import EstimatorSpec
from quantinfer.api_schemas.specs.few_clusters import FewClustersSpec
from quantinfer.engine.estimators.protocol import Overhead
from quantinfer.engine.estimators.registry import load_checks
from quantinfer.engine.formula import Design

_QUANTILE_SECONDS, _CELL_SECONDS = 3e-4, 2e-7
# For each cluster that is fitted alone. A probit or logit may need a search for separation.
_CLUSTER_SECONDS, _BINARY_SECONDS = 1e-4, 7e-4


_JACKKNIFE = Overhead(job=5e-3, quantile=2e-3, cells=2.0)


def least_seconds(spec: ModelSpec, n_rows: int, width: int = 1) -> float:
    passes = len(spec.quantiles) if spec.traits.by_quantile else 1
    steps = Overhead()
    if spec.jackknifed:
        steps = _JACKKNIFE
    elif isinstance(spec, EstimatorSpec) and (checks := load_checks(spec)):
        steps = checks.overhead
    cells = steps.cells * _CELL_SECONDS * n_rows * width
    return steps.job + passes * (_QUANTILE_SECONDS + steps.quantile + cells)


def overhead_seconds(spec: ModelSpec, design: Design) -> float:
    auxiliary = len(design.setting.names) if design.setting and design.setting.term else 0
    width = (1 + len(design.terms) + auxiliary) * (2 if design.n_groups else 1)
    seconds = least_seconds(spec, design.y.size, width)
    if isinstance(spec, FewClustersSpec):
        each = _BINARY_SECONDS if spec.traits.binary else _CLUSTER_SECONDS
        seconds += each * (design.n_clusters or 0)
    return seconds
