# A large model in quantreg. Arguments: a CSV file, and "rq" or "sfn". Prints the CPU seconds.
suppressMessages(library(quantreg))
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1])

# The deciles by the interior point method, with kernel standard errors.
dense <- function() {
  for (tau in 1:9 / 10) summary(rq(y ~ . - g, tau, data, method = "fn"), se = "ker")
}
# The median with two sets of dummies, by the sparse method, with no standard errors.
sparse <- function() {
  x <- Matrix::sparse.model.matrix(~ d + x + factor(i) + factor(j), data)
  rows <- as(x, "RsparseMatrix")
  x <- new("matrix.csr", ra = rows@x, ja = rows@j + 1L, ia = rows@p + 1L, dimension = dim(x))
  room <- ceiling(ncol(x)^2 / 4) + 1e5
  control <- list(nsubmax = room, tmpmax = room, nnzlmax = room)
  fit <- suppressWarnings(rq.fit.sfn(x, data$y, 0.5, control = control))
  # Code 17 only says that a pivot was tiny in the last steps.
  stopifnot(fit$ierr %in% c(0, 17))
}
cat(sum(system.time(if (arguments[2] == "rq") dense() else sparse())[1:2]), "\n")
