"""A test of R β(τ) = r(τ) as it is reported, with its hypothesis in words."""

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import HypothesisTest
from quantinfer.api_schemas.specs.restrictions import PooledSpec
from quantinfer.engine.inference.pvalues import Decision
from quantinfer.engine.inference.restrictions import LinearHypothesis

_RELATIONS = {"two_sided": "=", "greater": "<=", "less": ">="}
_SHAPES = {
    "constant_effect": "is the same",
    "location_scale": "is a shift plus a multiple of the intercept",
    "exogeneity": "is the same without instruments",
}


def linear_test(
    spec: PooledSpec,
    hypothesis: LinearHypothesis,
    name: str,
    index: int | None,
    statistic: float,
    decision: Decision,
) -> HypothesisTest:
    """Report a test at the quantile `index`, or at all of them together."""
    _, values, names = hypothesis
    quantile = None if index is None else spec.quantiles[index]
    nulls = (values if index is None else values[index : index + 1]).T.tolist()
    shape = _SHAPES.get(spec.hypothesis)
    claims = []
    for left, null in zip(names, nulls, strict=True):
        varying = len(set(null)) > 1
        if shape is not None:
            claims.append(f"{left}{' less its null' * varying} {shape}")
        else:
            right = "its null" if varying else f"{null[0]:g}"
            claims.append(f"{left} {_RELATIONS[spec.alternative]} {right}")
    where = "every quantile" if quantile is None else f"quantile {quantile:g}"
    return HypothesisTest(
        hypothesis=f"{' and '.join(claims)} at {where}",
        statistic=statistic,
        **decision._asdict(),
        name=name,
        alternative=spec.alternative,
        term=names[0] if len(names) == 1 else None,
        quantile=quantile,
    )


def no_variance(names: list[str]) -> InputError:
    """The refusal for restrictions that cannot be tested at any quantile."""
    message = (
        f"The estimate of {', '.join(names)} has no variance, or a singular one, at every "
        "quantile, so it cannot be tested. The outcome is probably tied there (mostly zeros, "
        "say): choose quantiles at which it varies."
    )
    return InputError("zero_variance", message, "quantiles")
