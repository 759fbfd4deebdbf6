# A decomposition's bootstrap draws in plain R. Arguments: folder, estimator, rows, quantiles.
# Reads y, x, the group and each draw's weights from the folder. Prints the first draw's quantiles of
# the reference group, the counterfactual and the other group, and then the CPU seconds of one draw.
suppressMessages(library(quantreg))
arguments <- commandArgs(TRUE)
n <- as.integer(arguments[3])
taus <- as.numeric(strsplit(arguments[4], ",")[[1]])
read <- function(name) {
  path <- file.path(arguments[1], name)
  matrix(readBin(path, "double", file.size(path) / 8), n, byrow = TRUE)
}
y <- read("y")[, 1]
x <- read("x")
other <- read("other")[, 1] == 1
weights <- read("weights")
groups <- lapply(list(!other, other), function(rows) {
  list(rows = rows, y = y[rows], x = x[rows, ], bandwidth = bw.nrd0(y[rows]))
})

weighted_quantile <- function(values, w) {
  ranks <- order(values)
  shares <- cumsum(w[ranks]) / sum(w)
  values[ranks[findInterval(taus - 1e-11, shares) + 1]]
}

reweighted <- function(w) {
  odds <- exp(glm.fit(x, other, w, family = quasibinomial())$linear.predictors)
  c(
    weighted_quantile(groups[[1]]$y, w[!other]),
    weighted_quantile(groups[[1]]$y, (w * odds)[!other]),
    weighted_quantile(groups[[2]]$y, w[other])
  )
}

rif <- function(w) {
  fits <- lapply(groups, function(group) {
    own <- w[group$rows]
    values <- weighted_quantile(group$y, own)
    outcomes <- sapply(seq_along(taus), function(t) {
      density <- weighted.mean(dnorm(group$y, values[t], group$bandwidth), own)
      values[t] + (taus[t] - (group$y <= values[t])) / density
    })
    list(beta = lm.wfit(group$x, outcomes, own)$coefficients, means = own %*% group$x / sum(own))
  })
  level <- function(j, m) fits[[m]]$means %*% fits[[j]]$beta
  c(level(1, 1), level(1, 2), level(2, 2))
}

quantile_regression <- function(w) {
  fits <- lapply(groups, function(group) {
    # Weights go into the rows, so that quantreg's bare routines can be called.
    own <- w[group$rows]
    rows <- group$x * own
    routine <- if (length(own) > 3000) rq.fit.fnb else rq.fit.br
    sapply((1:100 - 0.5) / 100, function(tau) routine(rows, group$y * own, tau)$coefficients)
  })
  level <- function(j, m) {
    weighted_quantile(groups[[m]]$x %*% fits[[j]], rep(w[groups[[m]]$rows], 100))
  }
  c(level(1, 1), level(1, 2), level(2, 2))
}

estimator <- get(arguments[2])
time <- system.time(draws <- suppressWarnings(apply(weights, 2, estimator)))
cat(sprintf("%.12g", draws[, 1]), sum(time[1:2]) / ncol(weights), "\n")
