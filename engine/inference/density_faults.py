"""Where standard errors that rest on an estimate of the outcome's density are wrong."""

from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.estimators import EstimatorSpec
from quantinfer.engine.formula import Design
from quantinfer.engine.inference.diagnosis import Diagnosis

# Where the level catalogue shows that a density estimate begins to fail: rows beyond the quantile
# for each fixed effect, for each parameter, and in effect for the target.
_IN_EFFECT, _PER_PARAMETER, _FOR_TARGET = 20, 8, 30


def shape_fault(diagnosis: Diagnosis) -> str | None:
    if diagnosis.tied:
        return "many outcomes are tied"
    return "the outcome has a gap near a quantile" if diagnosis.gap else None


def size_fault(design: Design, diagnosis: Diagnosis) -> str | None:
    """Say why the rows are too few for a density that varies with the regressors, if they are."""
    tail = diagnosis.tail
    if diagnosis.rows_per_effect * tail < _IN_EFFECT:
        return f"a fixed effect has only about {diagnosis.rows_per_effect:.0f} rows"
    per_parameter = design.y.size / design.n_parameters
    if per_parameter * tail < _PER_PARAMETER or diagnosis.effective_rows * tail < _FOR_TARGET:
        return "few rows bear on the estimate at the outer quantiles"
    return None


def check_scores(spec: EstimatorSpec, design: Design, diagnosis: Diagnosis) -> list[Notice]:
    """Warn if an estimator's scores would give wrong errors. `rif` looks at its own density."""
    fault = None
    if spec.estimator not in ("rif", "censored"):
        fault = shape_fault(diagnosis)
    if spec.estimator not in ("rif", "moments") and not spec.jackknifed:
        fault = fault or size_fault(design, diagnosis)
    if fault is None:
        return []
    message = (
        "These standard errors rest on an estimate of the outcome's density, which is poor here: "
        f"{fault}. Use subsampling with its default sampling, which refits and needs none."
    )
    return [Notice(code="poor_density", message=message)]
