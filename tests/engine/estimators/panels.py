"""Simulated panels, and slow estimators of them that write every fixed effect out as a dummy."""

import numpy as np
import pandas as pd

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import table_from_columns
from quantinfer.engine.inference.pooled_fit import pooled_fits
from quantinfer.engine.jobs import job
from tests.engine.solver.reference import highs

QUANTILES = [0.23, 0.52, 0.81]
MODEL = {"formula": "y ~ d + x | unit", "cluster": "unit", "quantiles": QUANTILES}


def panel(units, periods, stretch=1.0, kept=1.0, seed=0):
    """The slope of d at τ is 1 + stretch Φ⁻¹(τ)."""
    rng = np.random.default_rng(seed)
    unit, period = np.indices((units, periods)).reshape(2, -1)
    d, x, level = rng.random(unit.size), rng.normal(size=unit.size), rng.random(units)[unit]
    y = 3 * level + d + x + (0.5 + level + stretch * d) * rng.normal(size=unit.size)
    columns = {"y": y, "d": d, "x": x, "unit": unit, "period": period}
    frame = pd.DataFrame(columns | {"w": rng.uniform(0.5, 2, unit.size)})
    return frame[rng.random(unit.size) < kept].reset_index(drop=True)


def whole_fit(frame, **fields):
    spec = parse_spec({"method": "fit"} | MODEL | fields)
    design = job.validate(
        spec, table_from_columns(frame.to_dict("list"), Limits()), Limits()
    ).design
    return pooled_fits([spec], [design])[0]


def column(result, field="estimate", term="d"):
    return np.array([getattr(row, field) for row in result.estimates if row.term == term])


def notices(result):
    return {notice.code: notice for notice in result.warnings}


def matrix(frame, effects):
    dummies = [pd.get_dummies(frame[name], drop_first=k > 0) for k, name in enumerate(effects)]
    return np.column_stack([frame.d, frame.x, *(dummies or [np.ones(len(frame))])]).astype(float)


def slow_moments(frame, effects=("unit",)):
    """Return the slopes (T, 2) of d and x."""
    x, y, w = matrix(frame, effects), frame.y.to_numpy(), frame.w.to_numpy()
    solve = np.linalg.pinv(x * np.sqrt(w)[:, None]) * np.sqrt(w)
    location = solve @ y
    residuals = y - x @ location
    scale = solve @ np.abs(residuals)
    used = np.abs(x @ scale) > 1e-9
    ratios = residuals[used] / (x @ scale)[used]
    errors = np.quantile(ratios, QUANTILES, weights=w[used], method="inverted_cdf")
    return location[:2] + errors[:, None] * scale[:2]


def slow_regression(frame, effects=("unit",)):
    x, y, w = matrix(frame, effects), frame.y.to_numpy(), frame.w.to_numpy()
    return np.array([highs(x, y, w, quantile)[:2] for quantile in QUANTILES])
