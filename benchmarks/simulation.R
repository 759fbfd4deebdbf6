# One cell of a Monte Carlo study, or single fits, as a loop over quantreg. Arguments: the loop
# and its length. Prints the mean outcome and the CPU seconds. Each loop uses quantreg's leanest routine, and
# computes the one test and nothing else.
suppressMessages(library(quantreg))
arguments <- commandArgs(TRUE)
set.seed(1)

correlated <- function(group, rho) {
  sqrt(rho) * rnorm(max(group))[group] + sqrt(1 - rho) * rnorm(length(group))
}
groups <- function(count) rep(seq_len(count), sample(5:15, count, TRUE))

wild_bootstrap <- function() {
  cluster <- groups(50)
  x <- correlated(cluster, 0.5)
  u <- correlated(cluster, 1) / sqrt(3)
  y <- 0.1 * u + x + x^2 * u
  design <- cbind(1, x, x^2)
  estimate <- rq.fit.br(design, y, 0.5)$coefficients[3]
  draws <- boot.rq(design, y, 0.5, R = 299, cluster = cluster)$B[, 3]
  (1 + sum(abs(draws - estimate) >= abs(estimate))) / 300 <= 0.05
}

crk <- function() {
  neighborhood <- groups(120)
  u <- correlated(neighborhood, 0.5)
  x <- rnorm(length(u))
  design <- cbind(1, x, x^2 / 3)
  y <- u + u * design[, 3]
  curves <- sapply(split(seq_along(y), (neighborhood - 1) %/% 10), function(rows) {
    sapply(1:9 / 10, function(tau) rq.fit.br(design[rows, ], y[rows], tau)$coefficients[2])
  })
  sums <- matrix(sample(c(-1, 1), 12000, TRUE), 1000) %*% t(curves)
  highest <- sums[cbind(1:1000, max.col(sums, "first"))]
  (1 + sum(highest >= max(rowSums(curves)))) / 1001 <= 0.05
}

# Single fits of 500 x 3. Their data are made before the clock starts.
count <- if (arguments[1] %in% c("designs", "outcomes", "weights")) as.integer(arguments[2]) + 3 else 0
xs <- lapply(seq_len(count), function(k) cbind(1, rnorm(500), rnorm(500)))
ys <- lapply(seq_len(count), function(k) rowSums(xs[[if (arguments[1] == "designs") k else 1]]) + rnorm(500))
ws <- lapply(seq_len(count), function(k) rexp(500))
k <- 0
slope <- function(x, y) rq.fit.br(x, y, 0.5)$coefficients[2]
designs <- function() { k <<- k + 1; slope(xs[[k]], ys[[k]]) }
outcomes <- function() { k <<- k + 1; slope(xs[[1]], ys[[k]]) }
weights <- function() { k <<- k + 1; slope(xs[[1]] * ws[[k]], ys[[1]] * ws[[k]]) }

run <- get(arguments[1])
invisible(replicate(3, suppressWarnings(run())))
time <- system.time(rate <- mean(replicate(as.integer(arguments[2]), suppressWarnings(run()))))
cat(rate, sum(time[1:2]), "\n")
