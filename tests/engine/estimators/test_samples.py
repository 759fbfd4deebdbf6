"""Stacks of samples, and least squares in them, against one plain regression at a time."""

import numpy as np
import pytest

from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.engine.data import table_from_arrays
from quantinfer.engine.estimators import samples
from quantinfer.engine.jobs import job
from quantinfer.engine.stats.groups import row_totals
from quantinfer.engine.stats.least_squares import Within
from quantinfer.engine.stats.quantiles import effective_rows, weighted_mean, weighted_quantiles
from tests.engine.cases.pairings import COLUMNS

K, P, N, G = 3, 4, 50, 5


def stack(grouped, constant=True):
    """Return x, two outcomes, weights of which some are zero, and groups."""
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(K, P, N)), rng.normal(size=(K, 2, N))
    weights = rng.uniform(0.5, 2, (K, N)) * (rng.random((K, N)) > 0.2)
    if constant and not grouped:
        x[:, 0] = 1.0
    return x, y, weights, rng.integers(G, size=(K, N)) if grouped else None


def within(x, weights, groups):
    return Within(x, weights, groups, 0 if groups is None else G)


def written_out(x, groups, k):
    return x[k].T if groups is None else np.hstack([x[k].T, np.eye(G)[groups[k]]])


def plain(design, y, weights):
    root = np.sqrt(weights)[:, None]
    return np.linalg.lstsq(design * root, y.T * root)[0].T


@pytest.mark.parametrize(("grouped", "constant"), [(False, True), (False, False), (True, False)])
def test_fits_and_directions_are_those_of_least_squares(grouped, constant):
    x, y, weights, groups = stack(grouped, constant)
    model = within(x, weights, groups)
    found = model.fit(y)
    assert model.identified.all()
    for k in range(K):
        design = written_out(x, groups, k)
        expected = plain(design, y[k], weights[k])
        assert np.hstack([found.coefficients[k], found.effects[k]]) == pytest.approx(expected)
        assert found.residuals[k] == pytest.approx(y[k] - expected @ design.T)
        directions = np.linalg.solve(design.T * weights[k] @ design, design.T)
        assert model.directions()[k] == pytest.approx(directions[:P])


@pytest.mark.parametrize("grouped", [False, True])
def test_units_origins_and_near_collinearity_cost_few_digits(grouped):
    x, y, weights, groups = stack(grouped)
    expected, moved = within(x, weights, groups).fit(y), x.copy()
    moved[:, 1] = 1e-9 * (x[:, 1] + 1e5)
    moved[:, 3] = 1e9 * (x[:, 2] + 1e-5 * x[:, 3])
    found = within(moved, weights, groups).fit(y)
    assert found.residuals == pytest.approx(expected.residuals, abs=1e-8)
    slopes = found.coefficients[..., [1, 3]] * [1e-9, 1e4]
    assert slopes == pytest.approx(expected.coefficients[..., [1, 3]], abs=1e-8)


@pytest.mark.parametrize("grouped", [False, True])
def test_what_one_sample_cannot_identify_is_marked_in_it_alone(grouped):
    x, y, weights, groups = stack(grouped)
    # Twins in the first, and in the second a column that varies only where there is no weight.
    x[0, 3], x[1, 2] = 2 * x[0, 1], np.where(weights[1] > 0, 3.0, x[1, 2])
    model = within(x, weights, groups)
    assert (~model.identified).tolist() == [
        [False, True, False, True],
        [not grouped, False, True, False],
        [False] * P,
    ]
    found = model.fit(y)
    for k in range(K):
        design, known, live = written_out(x, groups, k), model.identified[k], weights[k] > 0
        expected = plain(design, y[k], weights[k])
        assert found.coefficients[k][:, known] == pytest.approx(expected[:, :P][:, known])
        assert found.residuals[k][:, live] == pytest.approx((y[k] - expected @ design.T)[:, live])


@pytest.mark.filterwarnings("error")
def test_no_columns_an_empty_group_and_an_empty_sample():
    x, y, weights, groups = stack(True)
    weights[0, groups[0] == 2], weights[1] = 0.0, 0.0
    model = within(x, weights, groups)
    assert model.identified.all(axis=1).tolist() == [True, False, True]
    assert np.isfinite(model.fit(y).coefficients).all()
    means = within(x[:, :0], weights, groups).fit(y).effects[2]
    assert means == pytest.approx(plain(np.eye(G)[groups[2]], y[2], weights[2]))
    assert within(x[:, :0], weights, None).fit(y).residuals == pytest.approx(y)
    totals = [[weights[k][groups[k] == g].sum() for g in groups[k]] for k in range(K)]
    assert row_totals(weights, groups, G) == pytest.approx(np.array(totals))


def inputs(**fields):
    spec = parse_spec({"formula": "y ~ x | half | d ~ z + z2", "weights": "w"} | fields)
    return job.validate(spec, table_from_arrays(COLUMNS), Limits())


def coefficients(stacked):
    """Regress the outcome on the terms and the instruments."""
    x = np.concatenate([stacked.x, stacked.auxiliary], axis=1)
    model = Within(x, stacked.weights, stacked.groups, stacked.n_groups)
    return model.fit(stacked.y[:, None]).coefficients[:, 0]


def of_rows(rows):
    columns = [COLUMNS[name] for name in ("d", "x", "z", "z2")]
    design = np.column_stack([*columns, COLUMNS["half"] == 1, COLUMNS["half"] == 2])
    return plain(design[rows], COLUMNS["y"][None, rows], COLUMNS["w"][rows])[0, :4]


@pytest.mark.parametrize("least", [0, 1])
def test_a_resample_is_its_rows_repeated(least):
    design = inputs(method="fit").design
    factors = np.random.default_rng(0).integers(least, 3, size=(K, design.y.size))
    expected = [of_rows(design.source_rows.repeat(each)) for each in factors]
    stacked = samples.resamples(design, 1.0 * factors)
    assert coefficients(stacked) == pytest.approx(np.array(expected))
    assert coefficients(stacked.chosen(np.array([2]))) == pytest.approx(np.array(expected[2:]))


def test_a_piece_is_its_clusters_rows():
    model = inputs(method="crk", cluster="cluster", where="unit != 7").estimation.model
    stacked = samples.stack_subsets(model, samples.rows_of(model, np.array([1, 4])))
    expected = [of_rows((COLUMNS["cluster"] == c) & (COLUMNS["unit"] != 7)) for c in (2, 5)]
    assert coefficients(stacked) == pytest.approx(np.array(expected))


def test_weighted_summaries_are_those_of_repeated_rows():
    rng, levels = np.random.default_rng(0), np.array([0.01, 0.1, 0.25, 0.5, 0.7, 0.99])
    values = rng.normal(size=(K, 20))
    counts = rng.permuted(np.tile(np.arange(20) % 5, (K, 1)), axis=1)
    rows = np.array([row.repeat(each) for row, each in zip(values, counts, strict=True)])
    # With 40 rows, most of these levels lie on a step, where the lower value is the quantile.
    expected = np.sort(rows)[:, [0, 3, 9, 19, 27, 39]]
    assert np.array_equal(weighted_quantiles(values, counts / 7, levels), expected)
    assert weighted_mean(values, counts)[:, 0] == pytest.approx(rows.mean(axis=1))
    assert effective_rows(0.3 * (counts > 0)) == pytest.approx([16] * K)
