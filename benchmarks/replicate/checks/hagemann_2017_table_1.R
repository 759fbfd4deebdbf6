# Hagemann (2017), Experiment 4.1: Algorithm 3.2 on beta_2(tau) = 0, which is true at the median.

here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
source(file.path(here, "monte_carlo.R"))

rho <- 0.5
draws <- 299

multipliers <- list(
  mammen = function(n) {
    ifelse(runif(n) < (sqrt(5) + 1) / (2 * sqrt(5)), 1 - sqrt(5), 1 + sqrt(5)) / 2
  },
  rademacher = function(n) sample(c(-1, 1), n, replace = TRUE),
  webb = function(n) sample(c(-1, 1) %o% sqrt(c(0.5, 1, 1.5)), n, replace = TRUE)
)

decisions <- function(clusters, max_size, law, kind = "power", variant = "") {
  tau <- c(size = 0.5, power = 0.75)[[kind]]
  sizes <- sample(5:max_size, clusters, replace = TRUE)
  cluster <- rep(seq_len(clusters), sizes)
  correlated <- function(r) {
    sqrt(r) * rnorm(clusters)[cluster] + sqrt(1 - r) * rnorm(length(cluster))
  }
  x <- correlated(rho)
  u <- correlated(min(1, 3 * rho / (2 * rho^2 + 1))) / sqrt(3) # Footnote 4
  y <- 0.1 * u + x + x^2 * u
  design <- cbind(1, x, x^2)

  beta <- regression_quantile(design, y, tau)
  # The fit passes through three rows, where psi is tau whatever the sign of the rounding error.
  psi <- tau - (drop(y - design %*% beta) < -1e-9)
  gradients <- rowsum(psi * design, cluster)
  with_y_star <- c(y, clusters * max(sizes * tapply(abs(y), cluster, max)))
  redrawn <- replicate(draws, {
    x_star <- -drop(multipliers[[law]](clusters) %*% gradients) / tau
    regression_quantile(rbind(design, x_star), with_y_star, tau)[3]
  })
  setNames(
    c(
      exceeds(abs(beta[3]), abs(redrawn - beta[3])),
      abs(beta[3]) / sd(redrawn) > qnorm(1 - alpha / 2)
    ),
    figure(paste(law, kind), c("pointwise_bootstrap", "pointwise_normal"), variant)
  )
}

count <- replications(300)
unequal <- "clusters=15 correlation=0.5 max_size=29"
simulate(unequal, count, function() decisions(15, 29, "mammen"))
simulate(unequal, count, function() decisions(15, 29, "webb", "size"))
twenty <- "clusters=20 correlation=0.5 max_size=15"
simulate(twenty, count, function() decisions(20, 15, "rademacher"))
simulate(unequal, ceiling(count / 3), function() {
  decisions(29, 29, "mammen", variant = "29 clusters")
})
