# Chung and Olivares: the design of Sections 1 and 6, and three tests of a constant effect.
#
# The paper leaves the discrete transform open, and the package departs from its density estimate.
# For those two, this follows the description in docs/reference/methods/permutation.md.

n <- 400
taus <- 2:18 / 20
bridge_covariance <- outer(taus, taus, pmin) - outer(taus, taus)
laws <- list(
  normal = list(q = qnorm, d = dnorm),
  lognormal = list(q = qlnorm, d = dlnorm)
)

experiment <- function(law, heterogeneity, share = 0.5) {
  treated <- runif(n) < share
  untreated_outcome <- laws[[law]]$q(runif(n))
  list(treated = treated, y = untreated_outcome + treated * (1 + heterogeneity * untreated_outcome))
}

# With a dummy as the only regressor, equation (2) is solved by order statistics.
ranks <- function(size) ceiling(size * taus - 1e-9)
arm_quantiles <- function(y) sort.int(y, method = "quick")[ranks(length(y))]
effects <- function(y, treated) arm_quantiles(y[treated]) - arm_quantiles(y[!treated])
least_squares <- function(y, treated) mean(y[treated]) - mean(y[!treated])

# The slope of an arm's quantile function against qnorm(tau), by a local line. Each row of `sorted`
# is one arm. The outermost 2% of each tail is left out.
quantile_slopes <- function(sorted) {
  positions <- (seq_len(ncol(sorted)) - 0.5) / ncol(sorted)
  z <- qnorm(positions)
  sorted %*% sapply(qnorm(taus), function(centre) {
    kernel <- dnorm(z, centre, n^-0.2) * (abs(positions - 0.5) < 0.48)
    solve(crossprod(cbind(1, z), kernel * cbind(1, z)), t(kernel * cbind(1, z)))[2, ]
  })
}

local_density <- function(treated, control) {
  slopes <- (quantile_slopes(treated) + quantile_slopes(control)) / 2
  t(dnorm(qnorm(taus)) / t(slopes))
}

# Equations (8) to (10) for each row of `v`, with g = (tau, phi) and both ends tied to zero. The
# grid is symmetric, so reversing the columns of `v` and `phi` runs the transform downwards.
transformed_sup <- function(v, phi) {
  increments <- function(curves) cbind(curves, 0) - cbind(0, curves)
  dv <- increments(v)
  dphi <- increments(phi)
  dt <- diff(c(0, taus, 1))
  path <- largest <- 0
  for (s in seq_len(length(taus) - 1)) {
    ahead <- s:length(dt)
    integral <- function(a, b) drop((a[, ahead, drop = FALSE] * b[, ahead]) %*% (1 / dt[ahead]))
    # C(s) has the rows (c11, c12) and (c12, c22), and (h1, h2) is the integral of g' dv.
    c11 <- sum(dt[ahead])
    c12 <- rowSums(dphi[, ahead, drop = FALSE])
    c22 <- integral(dphi, dphi)
    h1 <- rowSums(dv[, ahead, drop = FALSE])
    h2 <- integral(dphi, dv)
    compensator <- dt[s] * (c22 * h1 - c12 * h2) + dphi[, s] * (c11 * h2 - c12 * h1)
    path <- path + dv[, s] - compensator / (c11 * c22 - c12^2)
    largest <- pmax(largest, abs(path))
  }
  largest
}

# Equation (4) for each row of the sorted arms. The transform removes the shift, so it is left in.
quantile_process <- function(treated, control, phi) {
  at_taus <- function(sorted) sorted[, ranks(ncol(sorted)), drop = FALSE]
  sqrt(ncol(treated) * ncol(control) / n) * phi * (at_taus(treated) - at_taus(control))
}

# The paper's estimate of phi, from the pooled outcomes net of the least-squares shift.
adaptive_density <- function(data) {
  net <- sort(data$y - least_squares(data$y, data$treated) * data$treated)
  t(quantreg::akj(net, net[ranks(n)])$dens)
}

# Koenker and Xiao's test, with a critical value from transforming simulated Brownian bridges. The
# variant takes the paper's density, and the 95% point of sup |W| over the whole of [0, 0.9].
koenker_xiao <- function(data) {
  treated <- t(sort(data$y[data$treated]))
  control <- t(sort(data$y[!data$treated]))
  statistic <- function(phi) transformed_sup(quantile_process(treated, control, phi), phi)
  phi <- local_density(treated, control)
  bridges <- matrix(rnorm(1000 * length(taus)), 1000) %*% chol(bridge_covariance)
  setNames(
    c(
      exceeds(statistic(phi), transformed_sup(bridges, phi[rep(1, 1000), ])),
      statistic(adaptive_density(data)) > qnorm(1 - alpha / 4) * sqrt(max(taus))
    ),
    figure("koenker_xiao", "koenker_xiao", c("", "adaptive kernel, continuous time"))
  )
}

# The permutation test of Section 4, on the outcomes net of `shift`. `phi` holds for all
# permutations if it is given, and is otherwise estimated for each.
permutation_rejects <- function(data, shift, phi = NULL, both_ways = FALSE, draws = 299) {
  net <- data$y - shift * data$treated
  labels <- data$treated[order(net)]
  assignments <- cbind(labels, replicate(draws, labels[sample.int(n)]))
  sorted <- rep(sort(net), draws + 1)
  treated <- matrix(sorted[assignments], draws + 1, byrow = TRUE)
  control <- matrix(sorted[!assignments], draws + 1, byrow = TRUE)
  phi <- if (is.null(phi)) local_density(treated, control) else phi[rep(1, draws + 1), ]
  v <- quantile_process(treated, control, phi)
  statistics <- transformed_sup(v, phi)
  if (both_ways) {
    down <- rev(seq_along(taus))
    statistics <- pmax(statistics, transformed_sup(v[, down], phi[, down]))
  }
  exceeds(statistics[1], statistics)
}

# The recentred sup test of Chernozhukov and Fernandez-Val, with their weights and without.
subsampling <- function(data) {
  b <- ceiling(20 + n^(1 / 4))
  process <- function(rows) {
    y <- data$y[rows]
    treated <- data$treated[rows]
    if (all(treated) || !any(treated)) return(process(sample.int(n, b, replace = TRUE)))
    effects(y, treated) - least_squares(y, treated)
  }
  whole <- process(seq_len(n))
  parts <- sqrt(b) * (replicate(250, process(sample.int(n, b, replace = TRUE))) - whole)
  test <- function(scale) exceeds(sqrt(n) * max(abs(whole) / scale), row_max(t(abs(parts) / scale)))
  setNames(
    c(test(apply(parts, 1, sd)), test(1)), figure("subsampling", "subsampling", c("", "no weights"))
  )
}
