"""Files that R itself wrote."""

import pytest

from tests.engine.data.study import codes, design, read
from tests.requirements import run_r

SCRIPT = r"""
setwd(commandArgs(TRUE))
d <- data.frame(g = c("a b", "Zürich?", 'say "\\"', "", NA), x = c(1, 2, NA, 4, 5), y = 1:5)
model <- glm(y ~ x, poisson, d); fit <- rq(y ~ x, data = d[1:2, ])
compiled <- compiler::cmpfun(function(a, ...) { for (i in 1:3) a <- (function(b) b + i)(a); a })
setClass("Thing", representation(a = "numeric")); s4 <- new("Thing", a = 1)
others <- list(as.raw(0:255), 1i, sum, `if`, baseenv(), emptyenv(), .BaseNamespaceEnv, quote(x[]),
  as.environment("package:stats"), asNamespace("stats"), expression(a + b), sort(c(2, 1)),
  new("externalptr"), (function(a, ...) environment())(stop(), 2), as.character(1:3))
for (i in 1:1500) assign(paste0("v", i), i)
everything <- c(setdiff(ls(), "d"), "d")
suppressWarnings({
  save(list = everything, file = "binary"); save(list = everything, file = "old", version = 2)
  save(list = everything, file = "ascii", ascii = TRUE)
})
writeBin(serialize(d, NULL, xdr = FALSE), "native"); saveRDS(d, "hexadecimal", ascii = NA)

k <- data.frame(y = 1:4, f = factor(c("NA", "EU", NA, "NA")), id = c("a", "ZZ", "b", "c"))
k$id <- structure(k$id, na_values = "ZZ", label = "School", class = "haven_labelled_spss")
k$n <- structure(c(1L, 97L, 98L, 2L), na_range = c(97, 98))
k$t <- as.POSIXct("2019-12-30", tz = "Europe/Berlin") + 86400 * 0:3
k$old <- iconv("Café", "UTF-8", "latin1")
saveRDS(k, "kinds")
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("r")
    run_r(SCRIPT.replace("ü", r"\u00fc").replace("é", r"\u00e9"), folder)
    return folder


@pytest.mark.parametrize("name", ["binary", "old", "ascii", "native", "hexadecimal"])
def test_the_frame_is_found_whatever_else_the_file_holds(name, folder):
    frame = read(folder, (folder / name).read_bytes()).frame
    assert frame.fillna({"g": "-", "x": 0}).to_dict("list") == {
        "g": ["a b", "Zürich?", 'say "\\"', "-", "-"],
        "x": [1, 2, 0, 4, 5],
        "y": [1, 2, 3, 4, 5],
    }


def test_what_r_declares_of_a_column_holds(folder):
    table = read(folder, (folder / "kinds").read_bytes())
    assert [column.n_missing for column in table.columns] == [0, 1, 1, 2, 0, 0]
    assert design(table, "y ~ 1", cluster="f").clusters.names == ["EU", "NA"]
    assert list(design(table, "y ~ 1", where="t >= '2020-01-01'").y) == [3, 4]
    assert (table.labels, table.frame.old[0]) == ({"id": "School"}, "Café")
    assert codes(table) == ["encoding_assumed", "label_may_mean_missing"]
