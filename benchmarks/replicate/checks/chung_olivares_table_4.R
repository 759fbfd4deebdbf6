# Chung and Olivares, Table 4: power with 400 rows.

here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
source(file.path(here, "monte_carlo.R"))
source(file.path(here, "chung_olivares.R"))

khmaladze <- function(data) {
  shift <- least_squares(data$y, data$treated)
  setNames(
    c(
      permutation_rejects(data, shift),
      permutation_rejects(data, shift, adaptive_density(data)),
      permutation_rejects(data, median(effects(data$y, data$treated)), both_ways = TRUE)
    ),
    figure("khmaladze", "khmaladze", c("", "adaptive kernel", "both directions, median shift"))
  )
}

# A yardstick for tests on these quantiles. It is told the law, and that the alternative is a change
# of scale, and compares the arms' efficient (generalised least squares) estimates of scale.
oracle <- function(law, count) {
  standard <- laws[[law]]$q(taus)
  phi <- laws[[law]]$d(standard)
  precision <- solve(bridge_covariance / outer(phi, phi))
  x <- cbind(1, standard)
  to_scale <- solve(t(x) %*% precision %*% x, t(x) %*% precision)[2, ]
  scale <- function(y) sum(to_scale * arm_quantiles(y))
  statistic <- function(data) abs(log(scale(data$y[data$treated]) / scale(data$y[!data$treated])))
  under_null <- replicate(count, statistic(experiment(law, 0)))
  function(data) {
    setNames(exceeds(statistic(data), under_null), figure("khmaladze", "khmaladze", "oracle"))
  }
}

power <- function(law, heterogeneity, test, count) {
  cell <- sprintf("errors=%s rows=%d heterogeneity=%g", law, n, heterogeneity)
  simulate(cell, count, function() test(experiment(law, heterogeneity)))
}

count <- replications(200)
for (law in names(laws)) {
  power(law, 0.5, koenker_xiao, 2 * count)
  power(law, 0.5, subsampling, count)
}
lognormal_oracle <- oracle("lognormal", 40 * count)
for (heterogeneity in c(0.2, 0.5)) {
  power("lognormal", heterogeneity, khmaladze, count)
  power("lognormal", heterogeneity, lognormal_oracle, 4 * count)
}
