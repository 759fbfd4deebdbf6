test_both("factors keep their order and their text", function(server) {
  data <- pupils
  levels(data$size) <- c("\u5c0f", "a \"b\"", iconv("gro\u00df", "UTF-8", "latin1"))
  names(data)[names(data) == "x"] <- "\u00e2ge (ans)"
  formula <- stats::reformulate(c("size", "`\u00e2ge (ans)`"), "y")
  terms <- expect_like_rq(formula, data, server = server)
  expect_equal(terms[1:3], c("(Intercept)", "size[T.a \"b\"]", "size[T.gro\u00df]"))
  expect_match(terms[4], "\u00e2ge (ans)", fixed = TRUE)
})

test_that("reference levels, ordered factors, text and missing values enter as in quantreg", {
  needs_engine()
  data <- transform(pupils, size = relevel(size, "large"), code = as.character(school %% 3 * 5))
  data$x[1:7] <- NA
  data$size[8:9] <- NA
  expect_like_rq(y ~ size + code + x, data)
  expect_equal(nobs(fit_of(y ~ size + x, data)), 592)
  expect_like_rq(y ~ size + d, transform(data, size = addNA(size)))
  ordered <- transform(pupils, size = as.ordered(size))
  expect_equal(coef(fit_of(y ~ size + x, ordered)), coef(fit_of(y ~ size + x)))
})

test_that("text is made a factor only among the regressors and instruments", {
  data <- data.frame(y = "1", x = "1", year = "1", d = "1", z = "1", other = "1")
  factors <- function(formula) names(Filter(is.factor, with_factors(data, formula)))
  expect_equal(factors(y ~ x + log(other) | year | d ~ z), c("x", "d", "z"))
  expect_equal(factors("y ~ . | year"), c("x", "d", "z", "other"))
})

test_both("every digit goes and returns", function(server) {
  quantile <- 0.1 + 0.2
  seed <- 2^53 - 1
  points <- c(1 / 3, pi * 1e-7, 1 + 2^-52)
  fit <- fit_of(y ~ x + I(x > 0.12345678901234566), quantiles = quantile, seed = seed,
                predict_at = list(x = points), server = server)
  expect_identical(fit$quantiles, quantile)
  expect_identical(fit$provenance$seed, seed)
  expect_identical(fit$predictions$x, points)
  expect_identical(str2lang(fit$provenance$spec$formula)[[3]][[3]][[2]][[3]], 0.12345678901234566)
  # The result keeps rows of the data, for its figure.
  expect_true(all(fit$prediction_context$scatter$y %in% pupils$y))
})

test_that("labels and dates survive", {
  needs_engine()
  skip_if_not_installed("haven")
  data <- pupils
  data$arm <- haven::labelled(data$d + 1, c(placebo = 1, "m\u00e9dicament" = 2), "Trial arm")
  attr(data$y, "label") <- "Test score"
  data$day <- as.Date("2021-01-01") + data$school
  fit <- quietly(quantinfer(y ~ factor(arm) + x, data, "fit", subset = day > as.Date("2021-01-11")))
  expect_equal(fit$labels[c("y", "arm")], c(y = "Test score", arm = "Trial arm"))
  expect_equal(rownames(coef(fit))[2], "factor(arm)[T.m\u00e9dicament]")
  start <- as.Date("2021-01-11")
  expect_equal(coef(fit), coef(quietly(quantinfer(y ~ factor(arm) + x, data, "fit", where = ~ day > start))))

  at <- list(size = factor("large"), day = start + 0:1)
  points <- fit_of(y ~ size + day, data, 0.5, predict_at = at)$predictions
  expect_identical(points$size, factor(c("large", "large"), levels(data$size)))
  expect_equal(points$day, at$day)
})

test_that("a formula finds what is not in the data where lm() would", {
  needs_engine()
  cutoff <- -0.5
  outside <- cos(seq_len(601))
  chosen <- c("mid", "large")
  expect_like_rq(y ~ I(x > cutoff) + outside + I(size %in% chosen))
  # A scalar is no term, though y ~ x + 1 would run.
  stray <- 1
  expect_error(fit_of(y ~ x + stray), "stray", class = "quantinfer_input_error")
})

test_that("weights and clusters may be columns, vectors, formulas or text", {
  needs_engine()
  run <- function(...) tidy(quietly(quantinfer(y ~ d + x, pupils, "fit", quantiles = 0.5, ...)))
  expected <- run(cluster = ~school, weights = ~w)
  expect_equal(run(cluster = "school", weights = "w"), expected)
  expect_equal(run(cluster = school, weights = w), expected)
  expect_equal(run(cluster = pupils$school, weights = 2 * w), expected)
  expect_false(isTRUE(all.equal(run(weights = w), expected)))
  expect_error(run(weights = 1:3), "one value for each", class = "quantinfer_invalid_option")
  expect_error(quantinfer(y ~ ., pupils, "fit", weights = 2 * w), class = "quantinfer_invalid_spec")
})
