# Chernozhukov and Fernandez-Val (2005): the design of Section 4, and the Cramer-von Mises test of a
# constant effect from Section 3.1 with the weights of Section 3.3.

taus <- 1:19 / 20
draws <- 250

# Equation (3): the slope at each quantile, less the least-squares slope.
inference_process <- function(d, y) {
  slopes <- vapply(taus, function(tau) regression_quantile(cbind(1, d), y, tau)[2], numeric(1))
  slopes - cov(d, y) / var(d)
}

# The same for the rows drawn, from one pass of the simplex over all quantiles, which is several
# times faster. Repeated rows become weights, so that the path is not degenerate.
subsample_process <- function(d, y, drawn) {
  rows <- unique(drawn)
  times <- tabulate(match(drawn, rows))
  x <- times * cbind(one = 1, d = d[rows])
  path <- suppressWarnings(quantreg::rq.fit.br(x, times * y[rows], tau = -1))$sol
  path["d", findInterval(taus, path["tau", ])] - cov(d[drawn], y[drawn]) / var(d[drawn])
}

# `labels` names the recentred test and, if there is a second, the canonical one.
decisions <- function(n, heterogeneity, root, labels) {
  d <- rnorm(n)
  y <- d + (1 + heterogeneity * d) * rnorm(n)
  b <- ceiling(20 + n^(1 / root))
  whole <- inference_process(d, y)
  parts <- replicate(draws, subsample_process(d, y, sample.int(n, b, replace = TRUE)))
  weights <- 1 / apply(sqrt(b) * parts, 1, var)

  # The paper does not say how it estimates the critical value's standard error. Here 1.96 of them
  # reach to the order statistic that ends the critical value's 95% confidence interval.
  step <- 1.96 * sqrt(alpha * (1 - alpha) / draws)
  unlist(lapply(seq_along(labels), function(i) {
    centred <- if (i == 1) parts - whole else parts
    test <- function(v, move) {
      exceeds(n * mean(v * whole^2), b * colMeans(v * centred^2), 1 - alpha + move)
    }
    setNames(
      c(test(weights, step), test(weights, 0), test(weights, -step), test(1, step)),
      figure(labels[i], "subsampling", c("", "not adjusted", "lowered", "no weights"))
    )
  }))
}
