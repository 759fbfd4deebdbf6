# The engine's errors, warnings and progress, as R shows them.

`%||%` <- function(x, y) if (is.null(x)) y else x

# Returns an error. Its `kind` is "input" (for the user to put right), "service" or "engine".
failure <- function(kind, code, message, field = NULL, status = NULL) {
  classes <- paste0("quantinfer_", c(code, paste0(kind, "_error"), "error"))
  errorCondition(message, code = code, field = field, status = status, class = classes)
}

refuse <- function(code, ..., field = NULL) {
  stop(failure("input", code, paste0(...), field))
}

warn <- function(code, message) {
  classes <- paste0("quantinfer_", c(code, "warning"))
  warning(warningCondition(paste0(message, " [", code, "]"), code = code, class = classes))
}

# Raises each row of a result's or an advice's `warnings`.
raise_warnings <- function(notices, prefix = "") {
  for (k in seq_len(nrow(notices))) warn(notices$code[k], paste0(prefix, notices$message[k]))
}

# Calls `work` with a function that takes the units done and their total, which is 0 while unknown.
with_progress <- function(shown, work) {
  bar <- NULL
  on.exit(if (!is.null(bar)) close(bar))
  work(function(done, total) {
    if (!shown || total == 0 || (is.null(bar) && done == total)) return(invisible())
    bar <<- bar %||% utils::txtProgressBar(style = 3, width = 40, file = stderr())
    utils::setTxtProgressBar(bar, done / total)
  })
}
