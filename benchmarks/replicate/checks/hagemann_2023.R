# Hagemann (2023), Algorithm 3.12 against a positive effect, with 1,000 random sign changes.
# `estimates` has a row for each cluster and a column for each quantile.
crk_rejects <- function(estimates) {
  signs <- matrix(sample(c(-1, 1), 1000 * nrow(estimates), replace = TRUE), 1000)
  # One product gives the statistic and its draws, so that rounding cannot break their ties.
  statistics <- row_max(rbind(1, signs) %*% estimates)
  exceeds(statistics[1], statistics[-1])
}
