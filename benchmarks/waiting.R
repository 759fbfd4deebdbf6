# What a user of quantreg runs for the jobs of waiting.py, in the working folder. Arguments:
#   export               writes the public datasets as CSV
#   fit FILE FORMULA     the deciles with nid standard errors
#   loop COUNT           prints the CPU seconds of one such fit of small.csv at the median
arguments <- commandArgs(TRUE)
if (arguments[1] == "export") {
  data(engel, package = "quantreg")
  data(CPS1988, package = "AER")
  for (name in c("engel", "CPS1988")) write.csv(get(name), paste0(name, ".csv"), row.names = FALSE)
  quit()
}
suppressMessages(library(quantreg))
if (arguments[1] == "fit") {
  frame <- read.csv(arguments[2])
  # The interior-point method is quantreg's advice beyond a few thousand rows.
  method <- if (nrow(frame) > 5000) "fn" else "br"
  print(summary(rq(as.formula(arguments[3]), 1:9 / 10, frame, method = method), se = "nid"))
} else {
  frame <- read.csv("small.csv")
  count <- as.integer(arguments[2])
  loop <- function() for (k in seq_len(count)) summary(rq(y ~ d + x, 0.5, frame), se = "nid")
  cat(min(replicate(3, sum(system.time(suppressWarnings(loop()))[1:2]))) / count)
}
