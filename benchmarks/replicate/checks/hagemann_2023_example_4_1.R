# Hagemann (2023), Example 4.1: the power of the CRK test against beta_2 = 0, with 12 clusters.

here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
source(file.path(here, "monte_carlo.R"))
source(file.path(here, "hagemann_2023.R"))

rho <- 0.5

cluster_estimates <- function(neighborhoods, taus) {
  neighborhood <- rep(seq_len(neighborhoods), sample(5:15, neighborhoods, replace = TRUE))
  rows <- length(neighborhood)
  u <- sqrt(rho) * rnorm(neighborhoods)[neighborhood] + sqrt(1 - rho) * rnorm(rows)
  x <- rnorm(rows)
  z <- x^2 / 3
  vapply(taus, function(tau) regression_quantile(cbind(1, x, z), u + u * z, tau)[3], numeric(1))
}

power <- function(neighborhoods, taus, label) {
  cell <- sprintf("clusters=12 neighborhoods=%d correlation=%g", neighborhoods, rho)
  simulate(cell, replications(250), function() {
    estimates <- t(replicate(12, cluster_estimates(neighborhoods, taus)))
    setNames(crk_rejects(estimates), figure(label, "crk"))
  })
}

power(10, 1:9 / 10, "crk power")
power(20, 6:9 / 10, "crk power above the median")
