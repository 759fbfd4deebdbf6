test_that("a fit's table is quantreg's", {
  needs_engine()
  skip_if_not_installed("quantreg")
  fit <- quietly(quantinfer(y ~ d + x, pupils, "fit", quantiles = 0.3, standard_errors = "nid"))
  theirs <- quantreg::rq(y ~ d + x, 0.3, pupils)
  table <- summary(theirs, se = "nid")$coefficients
  expect_equal(coef(fit), coef(theirs))
  tidied <- tidy(fit)
  expect_equal(unname(as.matrix(tidied[c("estimate", "std.error", "statistic", "p.value")])),
               unname(table), tolerance = 1e-5)
  limits <- table[, 1] + table[, 2] %o% qt(c(`2.5 %` = 0.025, `97.5 %` = 0.975), 598)
  expect_equal(confint(fit), limits, tolerance = 1e-5)
  expect_equal(glance(fit)$pseudo.r.squared, 1 - theirs$rho / quantreg::rq(y ~ 1, 0.3, pupils)$rho)
  expect_equal(glance(fit)$nobs, 601)

  expect_error(confint(fit, level = 0.9), "alpha = 0.1,", class = "quantinfer_other_level")
  expect_error(tidy(fit, conf.level = 0.9), class = "quantinfer_other_level")
  expect_error(confint(fit, type = "band"), class = "quantinfer_no_intervals")
  expect_equal(colnames(confint(update(fit, . ~ . - x, alpha = 0.1), level = 0.9)), c("5 %", "95 %"))
  # Intervals from ranks imply no p-values.
  expect_true(all(is.na(tidy(quietly(update(fit, standard_errors = "rank")))$p.value)))
})

test_both("a bootstrap has bands, draws, a summary and files", function(server) {
  fit <- quantinfer(y ~ d + size, pupils, "wild_bootstrap", ~school, QUARTILES, draws = 99, seed = 1,
                    keep_draws = TRUE, server = server)
  tidied <- tidy(fit)
  own <- tidied[tidied$term == "d", ]
  expect_equal(own$tau, QUARTILES)
  expect_equal(unname(coef(fit)["d", ]), own$estimate)
  expect_equal(unname(confint(fit, "d", type = "band")), cbind(own$band.low, own$band.high))
  expect_equal(rownames(confint(fit, "size"))[4], "size[T.large] tau=0.25")
  expect_equal(tidied$p.value <= 0.05, tidied$conf.low > 0 | tidied$conf.high < 0)
  expect_equal(unique(fit$draws$draw), 0:98)
  expect_equal(nrow(fit$draws), 99 * nrow(tidied))
  expect_equal(glance(fit)[c("n.clusters", "p.value")], data.frame(n.clusters = 60, p.value = 0.01))
  expect_output(print(fit), "tau=0.25.*d = 0 at every quantile\" is rejected")
  expect_output(print(summary(fit)), "Clusters")
  expect_equal(as.data.frame(fit, table = "tests"), fit$tests)

  skip_if_not_installed("haven")
  saved <- haven::read_dta(qi_save(fit, tempfile(fileext = ".dta")))
  expect_identical(as.vector(saved$estimate), tidied$estimate)
})

test_both("predictions are quantreg's", function(server) {
  formula <- y ~ poly(x, 2) + size
  fit <- fit_of(formula, server = server)
  new <- data.frame(x = c(-1, 2, NA), size = c("large", "small", "mid"), row.names = c("a", "b", "c"))
  found <- predict(fit, new)
  expect_equal(unname(found[1:2, ]), unname(predict(rq_of(formula), new[1:2, ])))
  expect_equal(found["c", ], c(`tau=0.25` = NA_real_, `tau=0.5` = NA, `tau=0.75` = NA))
  expect_equal(unname(predict(fit, rearrange = FALSE)), unname(predict(rq_of(formula), pupils)))
  expect_error(predict(fit, data.frame(x = 1, size = "huge")), "huge", class = "quantinfer_input_error")
})

test_that("an interval with no end is infinite there", {
  rows <- data.frame(ci_lower = c(NA, 1, NA, NA), ci_upper = c(2, NA, NA, NA), band_lower = NA_real_,
                     band_upper = NA_real_, unbounded = c(NA, NA, TRUE, NA))
  found <- with_infinite_ends(rows)
  expect_equal(found$ci_lower, c(-Inf, 1, -Inf, NA))
  expect_equal(found$ci_upper, c(2, Inf, Inf, NA))
})

test_that("a figure spans the estimates and leaves the layout as it was", {
  needs_engine()
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  fit <- fit_of(y ~ d + size)
  plot(fit)
  shown <- graphics::par("usr")
  expect_true(shown[1] < 0.25 && shown[2] > 0.75 && shown[4] > max(confint(fit, "d")))
  plot(fit, terms = "size")
  expect_equal(graphics::par("mfrow"), c(1, 1))
  expect_error(plot(fit, terms = "age"), class = "quantinfer_unknown_term")
})

test_that("outcomes, subgroups and measures each have their own rows", {
  needs_engine()
  data <- transform(pupils, z = exp(y / 4), half = school %% 4 == 0)
  options <- list(cluster = ~school, standard_errors = "cluster")
  family <- do.call(fit_of, c(list(c(y, z) ~ d + x, data, subgroups = ~half), options))
  alone <- do.call(fit_of, c(list(z ~ d + x, data[data$half, ]), options))
  rows <- subset(tidy(family), outcome == "z" & subgroup == tail(subgroup, 1))
  expect_false(anyNA(rows$p.value))
  expect_equal(rows[names(tidy(alone))], tidy(alone), ignore_attr = TRUE)
  expect_equal(dim(coef(family)), c(12, 3))

  parts <- quietly(quantinfer(y ~ x, pupils, "decomposition", group = ~d, quantiles = 0.5,
                              measures = "mean", draws = 39))
  expect_equal(coef(parts)["total", "mean"], unname(diff(tapply(pupils$y, pupils$d, mean))[[1]]))
})
