# The two-sided CRK p-value by enumeration, as one would write it in R for speed: a matrix product
# in blocks, with both sides read from one product. Arguments: a file of doubles, its rows and its
# columns. Prints the least CPU seconds of three runs, peak resident MiB, and the p-value.
arguments <- commandArgs(TRUE)
q <- as.integer(arguments[2])
width <- as.integer(arguments[3])
curves <- matrix(readBin(arguments[1], "double", q * width), q, width, byrow = TRUE)

p_value <- function(block = 2^14) {
  observed <- range(colSums(curves))
  ties <- 1e-9 * q * max(abs(curves))
  counts <- c(0, 0)
  for (first in seq(0, 2^q - 1, by = block)) {
    numbers <- as.integer(first) + seq_len(block) - 1L
    signs <- vapply(2^(seq_len(q) - 1), function(bit) 1 - 2 * (bitwAnd(numbers, bit) > 0), numeric(block))
    sums <- as.data.frame(signs %*% curves)
    counts <- counts + c(
      sum(do.call(pmin, sums) <= observed[1] + ties),
      sum(do.call(pmax, sums) >= observed[2] - ties)
    )
  }
  min(1, 2 * min(counts) / 2^q)
}

seconds <- min(replicate(3, sum(system.time(p_value())[1:2])))
peak <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
cat(seconds, as.numeric(gsub("\\D", "", peak)) / 1024, sprintf("%.17g", p_value()))
