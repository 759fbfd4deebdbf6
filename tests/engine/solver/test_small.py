"""The crowd verifies only what the ordinary solver and HiGHS find, and leaves the rest to them."""

import numpy as np
import pytest

from quantinfer.engine.solver import Problem, Spans, compiled, fit, fit_many, small
from tests.engine.solver.reference import KINDS, least_loss, sample, written_out

QUANTILES = np.array([0.03, 0.25, 0.5, 0.9])


@pytest.fixture(params=compiled.usable_builds(), autouse=True)
def build(request, monkeypatch):
    monkeypatch.setenv("QUANTINFER_SOLVER", request.param)
    assert small.suits(20, 100, 3), "the kernel is older than its source: install again"


def problems(kind, p, weighted=False, count=19):
    rng = np.random.default_rng([p, weighted])
    return [sample(rng, kind, int(n), p, weighted=weighted) for n in rng.integers(41, 120, count)]


def assert_as_alone(some):
    together = fit_many(some, QUANTILES)
    assert together.verified.all()
    for k, problem in enumerate(some):
        alone = fit(problem, QUANTILES)
        np.testing.assert_array_equal(together.identified[k], alone.identified)
        found, wanted = together.coefficients[k], alone.coefficients
        np.testing.assert_allclose(found[alone.identified], wanted[alone.identified], 1e-8, 1e-10)
        np.testing.assert_allclose(together.objective[k], alone.objective, 1e-8, 1e-10)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("weighted", [False, True])
def test_a_fit_in_a_crowd_is_the_fit_alone(kind, weighted):
    assert_as_alone(problems(kind, 3, weighted))


@pytest.mark.parametrize("p", [2, 5, 16])
def test_plain_problems_are_all_taken_and_agree_with_highs(p):
    some = problems("normal", p, weighted=True)
    fits = small.fit(Spans.of(some), QUANTILES)
    assert fits.verified.all()
    for k in (0, 18):
        assert fits.objective[k, 1] == pytest.approx(least_loss(*written_out(some[k]), 0.25), 1e-9)


def test_a_fit_does_not_depend_on_its_neighbours_or_on_other_quantiles():
    some = problems("heavy", 4, count=40)
    whole, part = (
        small.fit(Spans.of(some), QUANTILES),
        small.fit(Spans.of(some[::3]), QUANTILES[2:]),
    )
    np.testing.assert_array_equal(whole.coefficients[::3, 2:], part.coefficients)


AWKWARD = {
    "an even count, so a flat median": lambda x, y: Problem(x[:40, :1], y[:40]),
    "a huge outlier": lambda x, y: Problem(x, np.append(1e15, y[1:])),
    "an outcome far from zero": lambda x, y: Problem(x, y + 1e9),
    "timestamps": lambda x, y: Problem(x + np.array([0, 1e6, 0]), y),
    "tiny units": lambda x, y: Problem(x * [1, 1e-90, 1e90], y * 1e-30),
    "a copied column": lambda x, y: Problem(x[:, [0, 1, 1]], y),
    "a column of zeros": lambda x, y: Problem(x * [1, 0, 1], y),
    "no constant": lambda x, y: Problem(x[:, 1:], y),
    "an exact fit": lambda x, y: Problem(x, x.sum(axis=1)),
    "every row twice": lambda x, y: Problem(x.repeat(2, axis=0), y.repeat(2)),
    "two rows with weight": lambda x, y: Problem(x, y, (np.arange(y.size) < 2) * 1.0),
    "very unequal weights": lambda x, y: Problem(x, y, np.exp(4 * x[:, 1])),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_problems(case):
    assert_as_alone([AWKWARD[case](x, y) for x, y, *_ in problems("normal", 3, count=8)])


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("field", ["x", "y", "weights"])
def test_a_value_that_is_not_finite_spoils_its_own_problem_alone(value, field):
    spans = Spans.of(problems("normal", 3, weighted=True))
    row = spans.starts[4] + np.argmax(spans.weights[spans.starts[4] :] > 0)
    getattr(spans, field)[row] = value
    assert np.flatnonzero(~small.fit(spans, QUANTILES).verified[:, 0]).tolist() == [4]


def test_rows_outside_the_arrays_are_refused():
    spans = Spans.of(problems("normal", 3))
    with pytest.raises(IndexError):
        small.fit(spans._replace(starts=spans.starts + 1), QUANTILES)
