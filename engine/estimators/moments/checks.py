"""Whether a panel's units are long enough to show how the outcome's spread varies."""

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.specs.estimators import EstimatorSpec
from quantinfer.engine.diagnostics.panels import check_length
from quantinfer.engine.estimators.protocol import Checks, Overhead, plain_setting
from quantinfer.engine.formula import Design


def for_pooled_fit(spec: EstimatorSpec, design: Design) -> tuple[Design, Design]:
    """Refuse fixed effects of under three rows, and warn of a panel short enough to bias the fit.

    A jackknifed job has had both checked by then.
    """
    if not spec.jackknifed:
        if design.groups is not None and np.bincount(design.groups).max() < 3:
            message = (
                "No fixed effect has three rows, so the estimator moments cannot tell how the "
                "spread varies. Choose quantile_regression, or use coarser effects."
            )
            raise InputError("short_panel", message, "formula")
        design.warnings.extend(check_length(spec, design))
    return design, design


CHECKS = Checks(plain_setting, Overhead(job=3e-3), for_pooled_fit)
