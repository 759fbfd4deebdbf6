# The command line, seed and output of every check: Rscript STUDY.R [REPLICATIONS] [STAR_FILE]
#
# A check prints one CSV row for each rejection rate. `cell`, `label` and `measure` name a figure as
# published.csv does. `variant` is empty for the design that the study runs, and otherwise says
# what was changed.

arguments <- commandArgs(trailingOnly = TRUE)
is_count <- grepl("^[1-9][0-9]*$", arguments)
alpha <- 0.05
set.seed(0)
cat("cell,label,measure,variant,rejections,replications\n")

replications <- function(default) if (any(is_count)) as.integer(arguments[is_count][1]) else default

read_star <- function() {
  if (all(is_count)) stop("give the path of the Project STAR file as an argument", call. = FALSE)
  read.csv(arguments[!is_count][1])
}

# The name of one decision in what a replication returns.
figure <- function(label, measure, variant = "") sprintf('"%s","%s","%s"', label, measure, variant)

# Calls `replication`, which returns named decisions, `count` times and prints their totals.
simulate <- function(cell, count, replication) {
  totals <- Reduce(`+`, lapply(seq_len(count), function(i) replication()))
  stopifnot(!anyNA(totals))
  cat(sprintf('"%s",%s,%d,%d\n', cell, names(totals), as.integer(totals), count), sep = "")
}

# Whether `statistic` is above the empirical quantile of `draws`.
exceeds <- function(statistic, draws, level = 1 - alpha) {
  statistic > quantile(draws, level, type = 1, names = FALSE)
}

row_max <- function(values) values[cbind(seq_len(nrow(values)), max.col(values, "first"))]

# The simplex warns whenever a minimum is not unique. Any minimiser will do.
regression_quantile <- function(x, y, tau) {
  suppressWarnings(quantreg::rq.fit.br(x, y, tau))$coefficients
}
