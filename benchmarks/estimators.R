# An estimator's refitted bootstrap draws in plain R. Arguments: folder, estimator, rows, quantiles.
# Reads y, x, extra, weights and each draw's factors from the folder. Prints the target's estimates
# in the first draw, and then the CPU seconds of one draw. The target is the second column of x.
suppressMessages(library(quantreg))
arguments <- commandArgs(TRUE)
n <- as.integer(arguments[3])
taus <- as.numeric(strsplit(arguments[4], ",")[[1]])
read <- function(name) {
  path <- file.path(arguments[1], name)
  matrix(readBin(path, "double", file.size(path) / 8), n, byrow = TRUE)
}
whole <- list(y = read("y")[, 1], x = read("x"), extra = read("extra"), w = read("weights")[, 1])
factors <- read("factors")

weighted_quantile <- function(values, w, taus) {
  ranks <- order(values)
  shares <- cumsum(w[ranks]) / sum(w)
  values[ranks][findInterval(taus - 1e-11, shares) + 1]
}
# Weights go into the rows, so that quantreg's bare interior point routine can be called.
regression_quantile <- function(x, y, w, tau) rq.fit.fnb(x * w, y * w, tau)$coefficients

# `near` holds the whole sample's estimates and standard errors, to start each search from.
instrumental <- function(y, x, extra, w, near = read_near()) {
  d <- x[, 2]
  x[, 2] <- lm.wfit(cbind(x[, -2], extra), d, w)$fitted.values
  sapply(seq_along(taus), function(t) {
    coefficient <- function(a) regression_quantile(x, y - a * d, w, taus[t])[2]
    ends <- near[t, 1] + c(-1, 1) * near[t, 2]
    uniroot(coefficient, ends, extendInt = "downX", tol = 1e-4 * near[t, 2])$root
  })
}
read_near <- function() matrix(readBin(file.path(arguments[1], "near"), "double", 99), ncol = 2)

moments <- function(y, x, extra, w) {
  unit <- match(extra[, 1], unique(extra[, 1]))
  within <- function(v) v - (rowsum(v * w, unit) / rowsum(w, unit)[, 1])[unit, , drop = FALSE]
  x <- within(x[, -1, drop = FALSE])
  location <- lm.wfit(x, within(cbind(y))[, 1], w)
  r <- location$residuals
  sizes <- 2 * r * ((r >= 0) - weighted.mean(r >= 0, w))
  scale <- lm.wfit(x, within(cbind(sizes))[, 1], w)
  errors <- weighted_quantile(r / (sizes - scale$residuals), w, taus)
  location$coefficients[1] + errors * scale$coefficients[1]
}

bandwidth <- bw.nrd0(whole$y)
rif <- function(y, x, extra, w) {
  values <- weighted_quantile(y, w, taus)
  outcomes <- sapply(seq_along(taus), function(t) {
    density <- weighted.mean(dnorm(y, values[t], bandwidth), w)
    values[t] + (taus[t] - (y <= values[t])) / density
  })
  lm.wfit(x, outcomes, w)$coefficients[2, ]
}

reweighted <- function(y, x, extra, w) {
  on <- x[, 2] == 1
  p <- glm.fit(cbind(1, extra), on, w, family = quasibinomial())$fitted.values
  weighted_quantile(y[on], (w / p)[on], taus) - weighted_quantile(y[!on], (w / (1 - p))[!on], taus)
}

censored <- function(y, x, extra, w) {
  top <- extra[, 2]
  p <- glm.fit(x, y < top, w, family = quasibinomial("probit"))$fitted.values
  spread <- weighted.mean(abs(y - weighted.mean(y, w)), w)
  sapply(taus, function(tau) {
    step <- function(margin, trim, safe = Inf) {
      rows <- margin > 1e-8
      rows <- rows & margin >= min(weighted_quantile(margin[rows], w[rows], trim), safe) - 1e-8
      used <- colSums(x[rows, ] != 0) > 0
      replace(numeric(ncol(x)), used, regression_quantile(x[rows, used], y[rows], w[rows], tau))
    }
    step(top - drop(x %*% step(p - tau, 0.1)), 0.03, spread / 4)[2]
  })
}

draw <- function(k) {
  rows <- factors[, k] > 0
  suppressWarnings(get(arguments[2])(
    whole$y[rows], whole$x[rows, ], whole$extra[rows, , drop = FALSE], (whole$w * factors[, k])[rows]
  ))
}
first <- draw(1)
time <- system.time(for (k in seq_len(ncol(factors))) draw(k))
cat(sprintf("%.12g", first), sum(time[1:2]) / ncol(factors), "\n")
