"""Jobs with several outcomes and subgroups: a few members, which are prepared first, and many."""

import numpy as np

from tests.engine.cases import Case, clustered_columns

_COLUMNS = clustered_columns(size=24)
_ROWS = np.arange(_COLUMNS["y"].size)
_COLUMNS |= {"half": _ROWS // 2 % 2, "third": _ROWS // 2 % 3}
# Every outcome is made from y, so that each rule about y holds for all the members.
_FEW = {"formula": "c(y, I(0 - y)) ~ d + x", "subgroups": "half", "quantiles": [0.3, 0.6]}
_MANY = _FEW | {"formula": "c(y, I(0 - y), I(2 * y)) ~ d + x", "subgroups": "third"}
_DRAWN = {"cluster": "cluster", "draws": 19}

CASES = [
    Case(name, spec, _COLUMNS, regressors=("d", "x"), ids=(spec["subgroups"],))
    for name, spec in {
        "few members": _FEW | _DRAWN | {"method": "wild_bootstrap"},
        "many members": _MANY | {"method": "subsampling", "draws": 19},
        "members with scores": _FEW | {"method": "fit", "cluster": "cluster"},
    }.items()
]
