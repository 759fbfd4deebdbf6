"""The random laws of a declared process, with their quantile and distribution functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

Function = Callable[..., Any]


class Parameter(NamedTuple):
    """A function's argument: its default, or None if it is required, and its values in words."""

    name: str
    default: float | None = None
    domain: str = "a finite number"


class Law(NamedTuple):
    """`draw` takes a generator, the parameters and a count; the others a point and parameters."""

    parameters: tuple[Parameter, ...]
    draw: Function
    quantile: Function | None = None
    cdf: Function | None = None


_POSITIVE, _SPREAD, _CHANCE = "above 0", "0 or more", "from 0 to 1"
_WHOLE, COUNT = "a whole number", "a whole number, 0 or more"
# NumPy's discrete laws refuse parameters that are much larger.
_LARGEST_COUNT = 2**53
DOMAINS: dict[str, Function] = {
    "a finite number": np.isfinite,
    _POSITIVE: lambda value: np.isfinite(value) & (value > 0),
    _SPREAD: lambda value: (value >= 0) & (value < _LARGEST_COUNT),
    _CHANCE: lambda value: (value >= 0) & (value <= 1),
    _WHOLE: lambda value: (np.abs(value) < _LARGEST_COUNT) & (value == np.floor(value)),
    COUNT: lambda value: (value >= 0) & (value < _LARGEST_COUNT) & (value == np.floor(value)),
}


def _location_scale(
    names: tuple[str, str], draw: Function, quantile: Function, cdf: Function
) -> Law:
    """Extend a standard law to location + scale * X."""

    def moved(rng: np.random.Generator, location: Any, scale: Any, count: int) -> np.ndarray:
        """Draw from the law, with no pass over the values for a default."""
        values: np.ndarray = draw(rng, count)
        if isinstance(scale, np.ndarray) or scale != 1:
            values *= scale
        if isinstance(location, np.ndarray) or location != 0:
            values += location
        return values

    return Law(
        (Parameter(names[0], 0.0), Parameter(names[1], 1.0, _SPREAD)),
        moved,
        lambda p, location, scale: location + scale * quantile(p),
        lambda x, location, scale: cdf((x - location) / scale),
    )


def _probability(p: Any) -> Any:
    """Replace values outside [0, 1] by NaN."""
    return np.where((p >= 0) & (p <= 1), p, np.nan)


def _whole(values: Any) -> Any:
    """Cast to integers."""
    return values.astype(np.int64) if isinstance(values, np.ndarray) else int(values)


LAWS = {
    "normal": _location_scale(
        ("mean", "sd"), np.random.Generator.standard_normal, special.ndtri, special.ndtr
    ),
    "cauchy": _location_scale(
        ("location", "scale"),
        np.random.Generator.standard_cauchy,
        lambda p: np.tan(np.pi * (_probability(p) - 0.5)),
        lambda x: 0.5 + np.arctan(x) / np.pi,
    ),
    "logistic": _location_scale(
        ("location", "scale"),
        lambda rng, count: rng.logistic(size=count),
        special.logit,
        special.expit,
    ),
    "laplace": _location_scale(
        ("location", "scale"),
        lambda rng, count: rng.laplace(size=count),
        lambda p: np.where(p < 0.5, np.log(2 * p), -np.log(2 - 2 * p)),
        lambda x: np.where(x < 0, np.exp(x) / 2, 1 - np.exp(-x) / 2),
    ),
    "uniform": Law(
        (Parameter("low", 0.0), Parameter("high", 1.0)),
        lambda rng, low, high, count: low + (high - low) * rng.random(count),
        lambda p, low, high: low + (high - low) * _probability(p),
        lambda x, low, high: np.clip((x - low) / (high - low), 0, 1),
    ),
    "student_t": Law(
        (Parameter("df", None, _POSITIVE),),
        np.random.Generator.standard_t,
        lambda p, df: special.stdtrit(df, p),
        lambda x, df: special.stdtr(df, x),
    ),
    "chi_square": Law(
        (Parameter("df", None, _POSITIVE),),
        np.random.Generator.chisquare,
        lambda p, df: 2 * special.gammaincinv(df / 2, p),
        lambda x, df: special.gammainc(df / 2, np.maximum(x, 0) / 2),
    ),
    "exponential": Law(
        (Parameter("rate", 1.0, _POSITIVE),),
        lambda rng, rate, count: rng.standard_exponential(count) / rate,
        lambda p, rate: -np.log1p(-_probability(p)) / rate,
        lambda x, rate: -np.expm1(-rate * np.maximum(x, 0)),
    ),
    "lognormal": Law(
        (Parameter("meanlog", 0.0), Parameter("sdlog", 1.0, _SPREAD)),
        np.random.Generator.lognormal,
        lambda p, mean, sd: np.exp(mean + sd * special.ndtri(p)),
        lambda x, mean, sd: special.ndtr((np.log(np.maximum(x, 0)) - mean) / sd),
    ),
    "gamma": Law(
        (Parameter("shape", None, _POSITIVE), Parameter("rate", 1.0, _POSITIVE)),
        lambda rng, shape, rate, count: rng.standard_gamma(shape, count) / rate,
        lambda p, shape, rate: special.gammaincinv(shape, p) / rate,
        lambda x, shape, rate: special.gammainc(shape, rate * np.maximum(x, 0)),
    ),
    "beta": Law(
        (Parameter("a", None, _POSITIVE), Parameter("b", None, _POSITIVE)),
        np.random.Generator.beta,
        lambda p, a, b: special.betaincinv(a, b, p),
        lambda x, a, b: special.betainc(a, b, np.clip(x, 0, 1)),
    ),
    "bernoulli": Law((Parameter("p", 0.5, _CHANCE),), lambda rng, p, count: rng.random(count) < p),
    "binomial": Law(
        (Parameter("size", None, COUNT), Parameter("p", 0.5, _CHANCE)),
        lambda rng, size, p, count: rng.binomial(_whole(size), p, count),
    ),
    "poisson": Law((Parameter("mean", None, _SPREAD),), np.random.Generator.poisson),
    "integer": Law(
        (Parameter("low", None, _WHOLE), Parameter("high", None, _WHOLE)),
        lambda rng, low, high, count: rng.integers(_whole(low), _whole(high) + 1, count),
    ),
}
