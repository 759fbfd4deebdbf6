import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.replicate.declared import declared
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.specs import parse_spec
from quantinfer.api_schemas.specs.own_processes import Declared
from quantinfer.engine.jobs import job
from quantinfer.engine.simulation.declared import DeclaredSampler
from quantinfer.engine.simulation.laws import LAWS


def sampler(columns, levels=None, **fields):
    process = Declared(name="declared", levels=levels or {"i": 4000}, columns=columns, **fields)
    return DeclaredSampler(process, Limits())


def draw(columns, levels=None, replication=0, **fields):
    table = sampler(columns, levels, **fields).sample(3, replication)
    return pd.DataFrame({name: column.values for name, column in table.data.items()})


CONTINUOUS = {
    "normal(1, sd=2)": stats.norm(1, 2),
    "cauchy(1, 2)": stats.cauchy(1, 2),
    "logistic(1, 2)": stats.logistic(1, 2),
    "laplace(1, 2)": stats.laplace(1, 2),
    "uniform(1, 3)": stats.uniform(1, 2),
    "student_t(3)": stats.t(3),
    "chi_square(3)": stats.chi2(3),
    "exponential(2)": stats.expon(scale=0.5),
    "lognormal(1, 0.5)": stats.lognorm(0.5, scale=np.e),
    "gamma(3, 2)": stats.gamma(3, scale=0.5),
    "beta(2, 5)": stats.beta(2, 5),
}
DISCRETE = {
    "bernoulli(0.3)": stats.bernoulli(0.3),
    "binomial(6, 0.3)": stats.binom(6, 0.3),
    "poisson(2)": stats.poisson(2),
    "integer(-1, 3)": stats.randint(-1, 4),
}


def test_every_law_is_tested():
    assert {text.partition("(")[0] for text in CONTINUOUS | DISCRETE} == set(LAWS)


@pytest.mark.parametrize(("text", "law"), CONTINUOUS.items())
def test_a_law_and_its_functions_are_scipy_s(text, law):
    name, _, rest = text.partition("(")
    columns = {"x": text, "p": f"{name}_cdf(x, {rest}", "q": f"{name}_quantile(i / 4001, {rest}"}
    data = draw(columns)
    assert stats.kstest(data.x, law.cdf).pvalue > 1e-4
    np.testing.assert_allclose(data.p, law.cdf(data.x), atol=1e-12)
    np.testing.assert_allclose(data.q, law.ppf(data.i / 4001), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(("text", "law"), DISCRETE.items())
def test_a_discrete_law_is_scipy_s(text, law):
    x, points = draw({"x": text}).x.to_numpy(), np.arange(-2, 9)
    assert (x[:, None] <= points).mean(axis=0) == pytest.approx(law.cdf(points), abs=0.035)


def test_levels_nest_and_by_draws_once_for_each_value():
    columns = {"a": "normal(by=g)", "f": "normal(by=t)", "c": "normal(g, 1e-6, by=g:t)"}
    columns |= {"same": "normal(by=c(g, t))", "half": "normal(by=g > 2)"}
    data = draw(columns, {"g": "G", "t": 3, "i": 2}, parameters={"G": 4})
    grid = [[g, t, i] for g in range(1, 5) for t in (1, 2, 3) for i in (1, 2)]
    assert data[["g", "t", "i"]].to_numpy().tolist() == grid
    for name, by, count in (("a", "g", 4), ("f", "t", 3), ("c", ["g", "t"], 12)):
        assert (data.groupby(by)[name].nunique() == 1).all()
        assert data[name].nunique() == count
    assert (data.same.nunique(), data.half.nunique()) == (12, 2)
    np.testing.assert_allclose(data.c, data.g, atol=1e-4)


def test_the_outer_levels_group_rows_as_any_column_does_also_with_empty_ones():
    for size in ("integer(1, 3)", "integer(0, 2)"):
        levels = {"g": 9, "t": 2, "i": size}
        by_level = draw({"x": "normal(by=g:t) + normal(by=g)"}, levels)
        by_column = draw({"x": "normal(by=10 * g + t) + normal(by=g + 0)"}, levels)
        assert by_level.equals(by_column)


def test_a_column_keeps_its_values_when_others_come_or_go():
    alone = draw({"x": "normal() + uniform()"})
    among = draw({"w": "gamma(2)", "x": "normal() + uniform()", "z": "normal() + uniform()"})
    assert alone.x.equals(among.x)
    other = draw({"x": "normal() + uniform()"}, replication=1)
    assert np.abs(np.corrcoef([among.x, among.z, other.x])[0, 1:]).max() < 0.06


def test_ar1_lag_and_means_match_a_loop():
    columns = {"e": "normal()", "r": "uniform(-0.9, 0.9, by=g)", "x": "ar1(r, e, by=g)"}
    columns |= {"walk": "ar1(1, e, by=g)", "y": "ar1(0.5, e + g, start=7, by=g)"}
    columns |= {"l": "lag(x, 2, by=g)", "filled": "lag(x, fill=0, by=g)", "m": "mean(x, by=t)"}
    columns |= {"s": "sum(x, by=g)", "n": "count(by=g)", "across": "ar1(0.5, e, start=0, by=t)"}
    data = draw(columns, {"g": 5, "t": "integer(1, 40)"})
    for _, rows in data.groupby("g"):
        e, rho = rows.e.to_numpy(), rows.r.iloc[0]
        x, y = [e[0] / np.sqrt(1 - rho**2)], [3.5 + e[0] + rows.g.iloc[0]]
        for shock in e[1:]:
            x.append(rho * x[-1] + shock)
            y.append(0.5 * y[-1] + shock + rows.g.iloc[0])
        np.testing.assert_allclose(rows[["x", "y", "walk"]].T, [x, y, e.cumsum()], atol=1e-12)
    by_g, first = data.groupby("g").x, data[data.t == 1]
    expected = [by_g.shift(2), by_g.shift(fill_value=0), data.groupby("t").x.transform("mean")]
    expected += [by_g.transform("sum"), by_g.transform("size")]
    np.testing.assert_allclose(data[["l", "filled", "m", "s", "n"]].T, expected, atol=1e-12)
    np.testing.assert_allclose(first.across - 0.5 * first.across.shift(fill_value=0), first.e)


def test_ar1_starts_stationary_and_a_common_factor_steps_once_a_period():
    columns = {"e": "ar1(0.8, by=g)", "f": "ar1(0.8, along=t)", "before": "lag(f, along=t)"}
    data = draw(columns, {"g": 4000, "t": 3})
    wide = data.pivot(index="g", columns="t", values="e")
    lags = np.abs(np.subtract.outer(range(3), range(3)))
    np.testing.assert_allclose(wide.cov(), 0.8**lags / 0.36, rtol=0.1)
    assert data.f.nunique() == 3
    np.testing.assert_array_equal(data.before[:3], [np.nan, *data.f[:2]])


def test_assign_treats_an_exact_number_and_each_unit_as_often():
    columns = {"d": "assign(2, by=g, within=b)", "rows": "assign(g, within=b:g)"}
    process = sampler(columns, {"b": 2, "g": 5, "i": 6})
    tables = [process.sample(0, replication).data for replication in range(400)]
    d, rows = (np.reshape([t[k].values for t in tables], (400, 2, 5, 6)) for k in columns)
    assert (d == d[..., :1]).all()
    assert (d[..., 0].sum(axis=2) == 2).all()
    assert d.mean(axis=0) == pytest.approx(0.4, abs=0.1)
    assert (rows.sum(axis=3) == np.arange(1, 6)).all()


@pytest.mark.parametrize(
    ("size", "most"),
    [
        ("integer(5, 15)", 150),
        ("2 * g", 110),
        ("ifelse(g <= 2, 50, 5)", 140),
        ("pmin(1 + poisson(5), 12)", 120),
        ("round(exp(uniform(0, 3))) + g", 300),
        ("binomial(4) * 2 ** integer(1, 2)", 160),
    ],
)
def test_the_most_rows_are_known_before_any_draw(size, most):
    process = sampler({"x": "normal()"}, {"g": 10, "i": size})
    assert process.max_rows == most
    assert max(process.sample(0, replication).n_rows for replication in range(50)) <= most


def test_a_text_parameter_chooses_a_law_and_the_truth_follows_the_quantile():
    fields = {"truth": {"x": "b + ifelse(law == 't', qt(quantile, 3), 0)", "Intercept": 2}}
    columns = {"e": "ifelse(law in ('t', 'u'), 100 + student_t(3), normal())"}
    process = sampler(columns, parameters={"law": "t", "b": 1}, **fields)
    assert process.sample(0, 0).data["e"].values.mean() > 99
    expected = {"x": 1 + stats.t(3).ppf(0.8), "Intercept": 2}
    assert process.truth(0, 0.8) == pytest.approx(expected)
    assert np.isnan(process.truth(0, None)["x"])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("z + 1", "No parameter or earlier column is called 'z'"),
        ("y + 1", "earlier column is called 'y'"),
        ("norml()", "Did you mean 'normal'"),
        ("normal(", "Cannot read"),
        ("student_t()", "needs one `df`"),
        ("normal(0, -1)", "`sd` of normal.. must be 0 or more, not -1"),
        ("normal(0, x)", "`sd` of normal.. must be 0 or more"),
        ("normal(variance=2)", r"normal\(mean, sd, by=\)"),
        ("normal(1, mean=2)", "do not fit"),
        ("normal(x, by=g)", "`mean` varies"),
        ("normal('a')", "used as a number"),
        ("uniform(2, 1)", "`low` is above `high`"),
        ("assign(9, by=g)", "cannot choose 9 of 3"),
        ("log(x)", "undefined in replication 0"),
        ("1 / (g - 1)", "infinite"),
        ("lag(x, 99)", "undefined"),
        ("poly(x, 2)", "cannot be computed with"),
        ("__import__('os')", "no function '__import__'"),
        ("x.real", "called 'x.real'"),
        ("normal(**x)", "do not fit"),
    ],
)
def test_a_fault_names_its_column(text, words):
    with pytest.raises(InputError, match=f"In the column 'y'.*{words}") as caught:
        draw({"x": "normal()", "y": text}, {"g": 3, "i": 9})
    assert (caught.value.code, caught.value.field) == ("invalid_process", "process.columns.y")


@pytest.mark.parametrize(
    ("levels", "words"),
    [
        ({"g": 2.5}, "whole number"),
        ({"g": 0}, "no rows"),
        ({"g": "1 / 0"}, "whole number"),
        ({"g": 5, "i": "poisson(3)"}, "no known limit"),
        ({"g": 10**6, "i": 10**6}, "MAX_SIMULATED_ROWS"),
        ({"g": 1e300}, "MAX_SIMULATED_ROWS"),
        ({"g": 100, "i": "integer(1, 1e9)"}, "MAX_SIMULATED_ROWS"),
        ({"g": "i", "i": 3}, "called 'i'"),
    ],
)
def test_a_level_is_refused_before_anything_is_drawn(levels, words):
    with pytest.raises(InputError, match=f"In the level.*{words}"):
        sampler({"x": "normal()"}, levels)


@pytest.mark.parametrize(
    "process",
    [
        {"name": "hagemann_2017", "correlation": 0.1},
        {"name": "hagemann_2023_within", "effect": 0.5},
        {"name": "chernozhukov_fernandez_val_2005", "heterogeneity": 0.5},
    ],
)
def test_a_paper_s_process_has_the_same_law_declared_as_built_in(process):
    def statistics(fields):
        study = {"method": "simulation", "process": fields, "seed": 0}
        study["methods"] = [{"method": "fit", "formula": "y ~ 1"}]
        inputs, found = job.validate(parse_spec(study), None, Limits()), []
        for table in map(inputs.table, range(300)):
            y, x = table.data["y"].values, table.data["x" if "x" in table.data else "d"].values
            found.append(
                [y.size, *np.quantile(y, [0.1, 0.9]), x @ y, x[1:] @ x[:-1], y[1:] @ y[:-1]]
            )
        return np.transpose(found), inputs.truth(0, 0, 0.8)

    (ours, truth), (built_in, expected) = statistics(declared(process)), statistics(process)
    assert min(stats.ks_2samp(*pair).pvalue for pair in zip(ours, built_in, strict=True)) > 1e-4
    assert truth == pytest.approx({term: expected[term] for term in truth})


@pytest.mark.parametrize("truth", ["normal()", "x", "'a'"])
def test_a_truth_is_a_number(truth):
    with pytest.raises(InputError, match="In the truth of 'x'"):
        sampler({"x": "normal()"}, truth={"x": truth})
