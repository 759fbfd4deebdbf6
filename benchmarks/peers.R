# Times routines of quantreg or conquer. Arguments: folder, routines, rows, terms, quantiles, and
# the least seconds of a timing. Lists are comma-separated.
# Prints each one's CPU seconds: per resampled fit for a bootstrap, and per call otherwise.
suppressMessages(library(quantreg))
arguments <- commandArgs(TRUE)
routines <- strsplit(arguments[2], ",")[[1]]
n <- as.integer(arguments[3])
p <- as.integer(arguments[4])
taus <- as.numeric(strsplit(arguments[5], ",")[[1]])
numbers <- function(name, count) readBin(file.path(arguments[1], name), "double", count)
x <- matrix(numbers("x", n * p), n, p, byrow = TRUE)
y <- numbers("y", n)
clusters <- numbers("clusters", n)
least <- as.numeric(arguments[6])
set.seed(1)

seconds <- function(call) sum(system.time(suppressWarnings(call))[1:2])

# Doubles the draws until a run is long enough. The slope between the last two runs leaves out
# the original fit.
per_draw <- function(run) {
  draws <- 2
  # Loads what the routine needs.
  seconds(run(draws))
  before <- seconds(run(draws))
  repeat {
    after <- seconds(run(2 * draws))
    if (after > least && after > 1.3 * before) return(min((after - before) / draws, after / (2 * draws)))
    draws <- 2 * draws
    before <- after
  }
}
over_quantiles <- function(time) mean(sapply(taus, time))

timed <- function(routine) switch(routine,
  cluster = over_quantiles(function(tau) {
    per_draw(function(draws) boot.rq(x, y, tau, R = draws, cluster = clusters))
  }),
  sparse = over_quantiles(function(tau) {
    sparse <- as.matrix.csr(x)
    per_draw(function(draws) boot.rq(sparse, y, tau, R = draws, cluster = clusters))
  }),
  pwxy = over_quantiles(function(tau) {
    start <- rq.fit.fnb(x, y, tau)$coefficients
    per_draw(function(draws) boot.rq.pwxy(x, y, tau, coef = start, R = draws))
  }),
  conquer = over_quantiles(function(tau) {
    per_draw(function(draws) conquer::conquer(x[, -1], y, tau, ci = "bootstrap", B = draws))
  }),
  fnb = seconds(for (tau in taus) rq.fit.fnb(x, y, tau)),
  pfn = seconds(for (tau in taus) rq.fit.pfn(x, y, tau)),
  pfnb = seconds(rq.fit.pfnb(x, y, taus)),
  ppro = seconds(rq.fit.ppro(x, y, taus))
)
failed <- function(error) {
  message(conditionMessage(error))
  NA
}
times <- sapply(routines, function(routine) tryCatch(timed(routine), error = failed))
cat("", times)
