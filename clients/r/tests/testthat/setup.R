# The project's test suite gives these tests an engine and a server, and fails if any is skipped.

needs_engine <- function() skip_if_not(qi_has_engine(), "no engine")

test_server <- function(variable = "QUANTINFER_TEST_URL") {
  skip_if(Sys.getenv(variable) == "", "no server")
  qi_server(Sys.getenv(variable), Sys.getenv("QUANTINFER_TEST_KEY"))
}

# Runs a test twice: `server` is NULL, and then a server that needs a key.
test_both <- function(description, test) {
  test_that(paste(description, "here"), {
    needs_engine()
    test(NULL)
  })
  test_that(paste(description, "on a server"), {
    test(test_server())
  })
}

quietly <- function(code) suppressWarnings(code, classes = "quantinfer_warning")

QUARTILES <- c(0.25, 0.5, 0.75)

set.seed(1)
# With 601 rows and random weights, every fit has one optimum, which quantreg must find too.
pupils <- data.frame(school = rep(1:60, length.out = 601), x = rnorm(601), w = runif(601, 1, 2))
pupils$d <- rbinom(601, 1, 0.5)
pupils$size <- factor(sample(c("small", "mid", "large"), 601, TRUE), c("small", "mid", "large"))
pupils$y <- with(pupils, d + x + (size == "large") + rnorm(60)[school] / 2 + rnorm(601))

fit_of <- function(formula, data = pupils, quantiles = QUARTILES, ...) {
  quietly(quantinfer(formula, data, "fit", quantiles = quantiles, weights = ~w, ...))
}

rq_of <- function(formula, data = pupils) {
  skip_if_not_installed("quantreg")
  quantreg::rq(formula, QUARTILES, data, weights = w)
}

expect_like_rq <- function(formula, data = pupils, ...) {
  ours <- coef(fit_of(formula, data, ...))
  expect_equal(unname(ours), unname(coef(rq_of(formula, data))), tolerance = 1e-8)
  invisible(rownames(ours))
}
