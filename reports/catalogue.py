"""Each method's title, what it is for, and what to cite for it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from quantinfer.api_schemas.results import Result

_KOENKER_BASSETT = (
    "Koenker, R. and Bassett, G. (1978). Regression quantiles. Econometrica 46, 33–50."
)
_PARENTE_SANTOS_SILVA = (
    "Parente, P. M. and Santos Silva, J. M. (2016). Quantile regression with clustered data. "
    "Journal of Econometric Methods 5, 1–15."
)
_KOENKER_XIAO = (
    "Koenker, R. and Xiao, Z. (2002). Inference on the quantile regression process. "
    "Econometrica 70, 1583–1612."
)
_CALLAWAY_LI = (
    "Callaway, B. and Li, T. (2019). Quantile treatment effects in difference in differences "
    "models with panel data. Quantitative Economics 10, 1579–1618."
)


class Entry(NamedTuple):
    title: str
    purpose: str
    citation: str | None


METHODS = {
    "wild_bootstrap": Entry(
        "Wild gradient bootstrap",
        "intervals, uniform bands and tests, for many clusters",
        "Hagemann, A. (2017). Cluster-robust bootstrap inference in quantile regression models. "
        "Journal of the American Statistical Association 112, 446–456.",
    ),
    "crk": Entry(
        "Cluster-randomised Kolmogorov-Smirnov test",
        "a test of the whole curve, for a few large clusters",
        "Hagemann, A. (2023). Inference on quantile processes with a finite number of clusters.",
    ),
    "placebo": Entry(
        "Placebo test",
        "a treatment of whole clusters, when there are very few",
        "Hagemann, A. (2018). Placebo inference on treatment effects when the number of clusters "
        "is small.",
    ),
    "subsampling": Entry(
        "Subsampling test",
        "no effect, a constant effect or dominance, also for time series",
        "Chernozhukov, V. and Fernández-Val, I. (2005). Subsampling inference on quantile "
        "regression processes. Sankhyā 67, 253–276.",
    ),
    "permutation": Entry(
        "Permutation test",
        "whether a randomised treatment has the same effect on everyone",
        "Chung, E. and Olivares, M. Supplement for Comment on “Can variation in subgroups’ "
        "average treatment effects explain treatment effect heterogeneity? Evidence from a social "
        "experiment”.",
    ),
    "fit": Entry(
        "Quantile regression", "estimates with analytic standard errors", _KOENKER_BASSETT
    ),
    "simulation": Entry("Monte Carlo study", "the size, power and coverage of methods", None),
}


def citations(result: Result) -> list[str]:
    spec = result.provenance.spec
    return list(dict.fromkeys(c for each in spec.get("methods", [spec]) for c in _cited(each)))


def _cited(spec: Mapping[str, Any]) -> list[str]:
    method = spec["method"]
    clustered = "cluster" in spec and spec.get("standard_errors", "cluster") == "cluster"
    further = {
        _PARENTE_SANTOS_SILVA: method == "fit" and clustered,
        _KOENKER_XIAO: spec.get("test") == "koenker_xiao",
        _CALLAWAY_LI: method == "crk" and spec["estimator"] == "difference_in_differences",
    }
    own = METHODS[method].citation
    return ([own] if own else []) + [citation for citation, used in further.items() if used]
