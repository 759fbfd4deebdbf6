"""Real outcomes with placebo treatments. Each replication assigns the treatment `d` anew."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.level.unseen.designs import Columns
from benchmarks.workloads import DATA
from quantinfer.api_schemas.limits import Limits
from quantinfer.engine.data import read_table

# Where Debian's r-cran-quantreg keeps Engel's households.
_ENGEL = Path("/usr/lib/R/site-library/quantreg/data/engel.rda")
# Larger files are sampled in each replication, down to about this many rows.
_MOST_ROWS = 600


class RealDesign(NamedTuple):
    """`assigned` is the column whose values are treated as a whole; with none, rows are.

    With `period`, the treated adopt a policy halfway through, or at three `staggered` dates.
    """

    file: Path
    formula: str
    used: str  # the columns, separated by spaces
    cluster: str | None = None
    assigned: str | None = None
    period: str | None = None
    staggered: bool = False
    treated_share: float = 0.5
    target: str | None = None
    weights: str | None = None

    def features(self) -> dict[str, Any]:
        shown: dict[str, Any] = {
            "file": self.file.name,
            "formula": self.formula,
            "cluster": self.cluster,
        }
        shown |= {"assigned": self.assigned or "rows", "treated_share": self.treated_share}
        return {name: value for name, value in shown.items() if value} | (
            {"staggered": True} if self.staggered else {}
        )

    def request(self) -> dict[str, Any]:
        given = {"cluster": self.cluster, "target": self.target, "weights": self.weights}
        asked = {"formula": self.formula, "quantiles": [0.1, 0.5, 0.9]}
        return asked | {name: value for name, value in given.items() if value}

    def completed(self, advised: dict[str, Any]) -> dict[str, Any]:
        return advised

    def columns(self, rng: np.random.Generator) -> Columns:
        found = _complete_rows(self.file, self.used)
        n_rows = len(next(iter(found.values())))
        if n_rows > _MOST_ROWS:
            # A panel keeps whole series.
            units = (
                _codes(found[self.assigned]) if self.assigned and self.period else np.arange(n_rows)
            )
            count = units.max() + 1
            kept = rng.permutation(count)[units] < count * _MOST_ROWS / n_rows
            found = {name: values[kept] for name, values in found.items()}
            n_rows = int(kept.sum())
        units = _codes(found[self.assigned]) if self.assigned else np.arange(n_rows)
        places = rng.permutation(units.max() + 1)[units]
        treated = places < self.treated_share * (units.max() + 1)
        if self.period:
            periods = _codes(found[self.period])
            treated &= periods >= (periods.max() + 1) // 2 + (places % 3 - 1) * self.staggered
        return found | {"d": 1.0 * treated}


def real_designs() -> Iterator[RealDesign]:
    """Yield those whose files are at hand."""
    star, nurses = DATA / "star.csv", DATA / "Nurses.sav"
    castle = DATA / "castle.dta", "homicide ~ d | sid + year", "homicide sid year", "sid", "sid"
    counties = DATA / "mpdta.csv", "lemp ~ d | countyreal + year", "lemp countyreal year"
    wealth = DATA / "pension_401k.csv"
    designs = [
        RealDesign(_ENGEL, "foodexp ~ d + income", "foodexp income"),
        RealDesign(_ENGEL, "foodexp ~ d * income", "foodexp income", target="d:income"),
        RealDesign(star, "pscore ~ d + girl + poor", "pscore girl poor school", "school", "school"),
        RealDesign(star, "pscore ~ d | school", "pscore school classid", "classid", "classid"),
        RealDesign(nurses, "stress ~ d + age", "stress age hospital", "hospital", "hospital"),
        RealDesign(nurses, "stress ~ d | hospital", "stress hospital wardid", "wardid", "wardid"),
        RealDesign(*castle, "year"),
        RealDesign(*castle, "year", treated_share=0.1),
        RealDesign(*castle, "year", staggered=True),
        RealDesign(*counties, "countyreal", "countyreal", "year", staggered=True),
        RealDesign(DATA / "jtpa.dta", "earnings ~ d + married", "earnings married"),
        RealDesign(DATA / "lalonde_psid.csv", "re78 ~ d + re75", "re78 re75", treated_share=0.1),
        RealDesign(wealth, "net_tfa ~ d + inc + age", "net_tfa inc age"),
        RealDesign(wealth, "net_tfa ~ d * inc", "net_tfa inc", target="d:inc"),
        RealDesign(DATA / "men8385.csv", "log(wage) ~ d", "wage weights", weights="weights"),
        RealDesign(DATA / "penn_jae.dat", "inuidur1 ~ d + female", "inuidur1 female"),
        RealDesign(DATA / "thornton_hiv.dta", "got ~ d", "got villnum", "villnum", "villnum"),
        RealDesign(DATA / "dalbo_frechette_2011.csv", "coop ~ d", "coop date", "date", "date"),
        RealDesign(DATA / "persson_tabellini.csv", "spl ~ d", "spl ctrycd", "ctrycd", "ctrycd"),
    ]
    return (each for each in designs if each.file.exists())


@cache
def _complete_rows(file: Path, used: str) -> Columns:
    table = read_table(file, None, Limits())
    found = {name: table.data[name].values for name in used.split()}
    complete = np.isfinite(list(found.values())).all(axis=0)
    return {name: values[complete] for name, values in found.items()}


def _codes(values: np.ndarray) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1]
