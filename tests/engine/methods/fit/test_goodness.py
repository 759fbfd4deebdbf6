import json

import numpy as np
import pandas as pd
import pytest

import quantinfer
from tests.requirements import run_r

QUANTILES = [0.8, 0.25, 0.5]
_R = """
data <- read.csv(commandArgs(TRUE)[1])
share <- function(formula, weights) {
  data$v <- weights
  loss <- function(f) sapply(c(0.8, 0.25, 0.5), function(tau) {
    u <- resid(suppressWarnings(rq(f, tau, data, weights = v)))
    sum(data$v * u * (tau - (u < 0)))
  })
  1 - loss(formula) / loss(y ~ 1)
}
shares <- list(share(y ~ x, 1), share(y ~ x, data$w), share(y ~ x + factor(g), 1))
cat(toJSON(shares, digits = NA))
"""


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=200), rng.integers(8, size=200)
    y = np.round(5 + x + g / 4 + rng.standard_t(3, 200), 1)
    return pd.DataFrame({"y": y, "x": x, "g": g, "w": rng.uniform(1, 9, 200)})


def fit(data, **fields):
    return quantinfer.run(
        data, {"method": "fit", "formula": "y ~ x"}, quantiles=QUANTILES, **fields
    )


def test_the_pseudo_r_squared_is_that_of_quantreg_s_losses(data, tmp_path):
    data.to_csv(tmp_path / "data.csv", index=False)
    theirs = json.loads(run_r(_R, tmp_path / "data.csv"))
    ours = [fit(data), fit(data, weights="w"), fit(data, formula="y ~ x | g")]
    np.testing.assert_allclose([each.details.pseudo_r_squared for each in ours], theirs, atol=1e-9)


def test_tables_show_each_pseudo_r_squared_at_its_quantile(data):
    found = fit(data)
    by_quantile = sorted(zip(QUANTILES, found.details.pseudo_r_squared, strict=True))
    row = " ".join(["Pseudo R²", *(f"{share:.3f}" for _, share in by_quantile)])
    for text in (found.summary(), found.summary("paper")):
        assert row in " ".join(text.split())
    panels = " ".join(str(quantinfer.table(found, layout="panels")).split())
    assert all(f"Pseudo R² at {tau} {share:.3f}" in panels for tau, share in by_quantile)
    assert found.to_frame("pseudo_r_squared").to_numpy().tolist() == list(map(list, by_quantile))


def test_an_estimator_with_another_loss_has_none(data):
    assert "pseudo_r_squared" not in fit(data, estimator="rif").details
