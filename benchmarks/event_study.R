# An event study in plain R, under each of some weightings of the rows.
#
#     Rscript event_study.R ROWS.csv WEIGHTS.bin ESTIMATOR REGRESSIONS OUT.bin
#
# ROWS has y, unit, period, adopts (Inf for never) and, if there is a control, x. WEIGHTS holds one
# weighting after another. OUT gets each one's effects at the deciles and on the mean: overall, by
# event time and by cohort. The CPU seconds of the estimates are printed.

arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])
weightings <- matrix(readBin(arguments[2], "double", file.size(arguments[2]) / 8), nrow(rows))
changes_in_changes <- arguments[3] == "changes_in_changes"
grid <- (seq_len(as.integer(arguments[4])) - 0.5) / as.integer(arguments[4])
if (!is.null(rows$x)) suppressMessages(library(quantreg))
deciles <- 1:9 / 10

distribution <- function(y, w) {
  sorted <- order(y)
  list(y = y[sorted], w = w[sorted] / sum(w), F = cumsum(w[sorted]) / sum(w))
}
share_below <- function(of, y) c(0, of$F)[findInterval(y, of$y) + 1]
quantile_of <- function(of, u) of$y[findInterval(u - 1e-11, of$F) + 1]
integral_of <- function(of, u) {
  approx(c(0, of$F), c(0, cumsum(of$y * of$w)), u, rule = 2, ties = "ordered")$y
}

# Each returns a cell's actual and counterfactual distributions, from its four sets of rows.
without_controls <- function(samples, w) {
  of <- lapply(samples, function(at) distribution(rows$y[at], w[at]))
  before <- of$treated_before
  if (changes_in_changes) {
    mapped <- quantile_of(of$control_after, share_below(of$control_before, before$y))
    return(list(actual = of$treated_after, counterfactual = list(y = mapped, w = before$w)))
  }
  edges <- c(0, before$F)
  change <- diff(integral_of(of$control_after, edges) - integral_of(of$control_before, edges))
  at <- lapply(of, quantile_of, deciles)
  list(
    actual = of$treated_after,
    counterfactual = list(y = before$y + change / before$w, w = before$w),
    quantiles = at$treated_before + at$control_after - at$control_before
  )
}

# Each column holds one row's conditional quantiles, from the regressions in a sample.
fitted_at <- function(sample, at, w) {
  fit <- suppressWarnings(rq(y ~ x, grid, rows[sample, ], weights = w[sample]))
  apply(cbind(1, rows$x[at]) %*% coef(fit), 1, sort)
}

in_a_panel <- function(samples, w) {
  after <- samples$treated_after
  before <- samples$treated_before[match(rows$unit[after], rows$unit[samples$treated_before])]
  knots <- fitted_at(samples$control_before, before, w)
  change <- fitted_at(samples$control_after, after, w) - knots
  mapped <- rows$y[before] + vapply(seq_along(after), function(i) {
    approx(knots[, i], change[, i], rows$y[before[i]], rule = 2, ties = "ordered")$y
  }, 0)
  shares <- w[after] / sum(w[after])
  list(actual = list(y = rows$y[after], w = shares), counterfactual = list(y = mapped, w = shares))
}

with_controls <- function(samples, w) {
  after <- samples$treated_after
  fitted <- lapply(samples, fitted_at, after, w)
  change <- fitted$control_after - fitted$control_before
  if (changes_in_changes) {
    change <- vapply(seq_along(after), function(i) {
      knots <- fitted$control_before[, i]
      approx(knots, change[, i], fitted$treated_before[, i], rule = 2, ties = "ordered")$y
    }, grid)
  }
  shares <- rep(w[after] / sum(w[after]) / length(grid), each = length(grid))
  list(
    actual = list(y = c(fitted$treated_after), w = shares),
    counterfactual = list(y = c(fitted$treated_before + change), w = shares)
  )
}

effect_of <- function(cells, masses) {
  summaries <- lapply(c("actual", "counterfactual"), function(side) {
    y <- unlist(lapply(cells, function(cell) cell[[side]]$y))
    w <- unlist(Map(function(cell, mass) cell[[side]]$w * mass, cells, masses))
    c(quantile_of(distribution(y, w), deciles), weighted.mean(y, w))
  })
  if (length(cells) == 1 && !is.null(cells[[1]]$quantiles)) summaries[[2]][1:9] <- cells[[1]]$quantiles
  summaries[[1]] - summaries[[2]]
}

paired <- changes_in_changes && !anyDuplicated(rows[c("unit", "period")])
cell_of <- if (is.null(rows$x)) without_controls else if (paired) in_a_panel else with_controls
cohorts <- sort(unique(rows$adopts[is.finite(rows$adopts)]))
plan <- expand.grid(period = sort(unique(rows$period)), cohort = cohorts)
plan <- plan[plan$period != plan$cohort - 1, ]
since <- plan$period - plan$cohort

estimate <- function(w) {
  cells <- Map(function(cohort, period) {
    treated <- rows$adopts == cohort & w > 0
    control <- rows$adopts > max(cohort, period) & w > 0
    before <- rows$period == cohort - 1
    after <- rows$period == period
    samples <- list(
      treated_before = which(treated & before), treated_after = which(treated & after),
      control_before = which(control & before), control_after = which(control & after)
    )
    c(cell_of(samples, w), size = sum(w[samples$treated_before]))
  }, plan$cohort, plan$period)
  sizes <- vapply(cells, function(cell) cell$size, 0)
  of <- function(chosen, masses = sizes) effect_of(cells[chosen], masses[chosen])
  c(
    of(since >= 0, sizes / ave(since >= 0, plan$cohort, FUN = sum)),
    sapply(sort(unique(since)), function(e) of(since == e)),
    sapply(cohorts, function(g) of(plan$cohort == g & since >= 0))
  )
}

# The first call compiles the functions.
invisible(estimate(weightings[, 1]))
seconds <- system.time(effects <- apply(weightings, 2, estimate))
writeBin(c(effects), arguments[5])
cat(seconds[["user.self"]] + seconds[["sys.self"]], "\n")
