"""What a replication costs beside the fits and draws, which its method's own model counts.

That is the design, the covariances and the warnings. One job hardly notices them. The figures are
rough, and never measured at run time: a resumed job must decide as it did before.
"""

from typing import NamedTuple

from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.api_schemas.specs.few_clusters import FewClustersSpec
from quantinfer.api_schemas.specs.placebo import BINARY
from quantinfer.engine.formula import Design

_QUANTILE_SECONDS, _CELL_SECONDS = 3e-4, 2e-7
# For each cluster that is fitted alone. A probit or logit may need a search for separation.
_CLUSTER_SECONDS, _BINARY_SECONDS = 1e-4, 7e-4


class _Steps(NamedTuple):
    """What an estimator of several steps adds, in seconds, and its factor on the cells' cost."""

    job: float = 0.0
    quantile: float = 0.0
    cells: float = 1.0


_STEPS = {
    "instrumental": _Steps(5e-3, 2e-3, 3.0),
    "moments": _Steps(3e-3),
    "rif": _Steps(3e-3),
    "reweighted": _Steps(4e-3),
    "censored": _Steps(4e-3, 2e-3, 1.5),
}
_JACKKNIFE = _Steps(5e-3, 2e-3, 2.0)


def least_seconds(spec: ModelSpec, n_rows: int, width: int = 1) -> float:
    passes = len(spec.quantiles) if getattr(spec, "by_quantile", True) else 1
    steps = _STEPS.get(getattr(spec, "estimator", ""), _Steps())
    steps = _JACKKNIFE if getattr(spec, "jackknifed", False) else steps
    cells = steps.cells * _CELL_SECONDS * n_rows * width
    return steps.job + passes * (_QUANTILE_SECONDS + steps.quantile + cells)


def overhead_seconds(spec: ModelSpec, design: Design) -> float:
    auxiliary = len(design.setting.names) if design.setting and design.setting.term else 0
    width = (1 + len(design.terms) + auxiliary) * (2 if design.n_groups else 1)
    seconds = least_seconds(spec, design.y.size, width)
    if isinstance(spec, FewClustersSpec):
        each = _BINARY_SECONDS if getattr(spec, "estimator", None) in BINARY else _CLUSTER_SECONDS
        seconds += each * (design.n_clusters or 0)
    return seconds
