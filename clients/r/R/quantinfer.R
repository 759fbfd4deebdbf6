# Running a job, here or on a server.

quantinfer <- function(formula, data, method = NULL, cluster = NULL, quantiles = NULL, ...,
                       weights = NULL, subset = NULL, threads = NULL,
                       server = getOption("quantinfer.server"), wait = TRUE,
                       progress = getOption("quantinfer.progress", interactive())) {
  call <- match.call()
  fields <- list(formula = formula, method = method, quantiles = quantiles, ...)
  columns <- list(cluster = substitute(cluster), weights = substitute(weights))
  job <- model_job(fields, data, columns, substitute(subset), parent.frame())
  server <- as_server(server)
  result <- run_job(with_seed(job), server, wait, progress, threads)
  if (wait) with_origin(result, job, formula, without_key(call, server)) else result
}

# Makes a job of arguments that are evaluated in the data, as lm() evaluates `weights`. Each of
# `columns` may be a column, a vector, a one-sided formula or text.
model_job <- function(fields, data, columns, subset, caller) {
  require_data_frame(data)
  vectors <- list()
  for (field in names(columns)) {
    written <- columns[[field]]
    value <- eval(written, data, caller)
    if (is.name(written) && as.character(written) %in% names(data)) {
      value <- as.character(written)
    } else if (inherits(value, "formula")) {
      if (is_call_of(written, "~")) environment(value) <- caller
    } else if (!is.null(value) && !(is.character(value) && length(value) == 1)) {
      if (!is.atomic(value) || length(value) != nrow(data)) {
        refuse("invalid_option", "`", field, "` needs one value for each of the ", nrow(data),
               " rows, or a formula such as ~a or ~a + b.", field = field)
      }
      # With do.call(), what was written is the vector itself.
      name <- if (is.language(written)) as_text(written) else paste0("(", field, ")")
      vectors[[name]] <- value
      value <- name
    }
    fields[[field]] <- value
  }
  new_job(named_fields(fields), data, vectors, eval(subset, data, caller))
}

# Returns a job's result, with its warnings raised, or with `wait = FALSE` its ticket.
run_job <- function(job, server, wait, progress, threads) {
  if (!is.null(server)) {
    job$spec$dataset <- upload(server, job$data)
    ticket <- submit(server, "jobs", job$spec)
    return(if (wait) wait_or_cancel(ticket, server, progress) else ticket)
  }
  require_waiting(wait)
  result <- with_progress(progress, function(report) run_here(job, threads, report))
  raise_warnings(result$warnings)
  result
}

run_here <- function(job, threads, report = function(done, total) NULL) {
  new_result(ask_engine("run", list(spec = job$spec, threads = threads), job$data, report))
}

require_waiting <- function(wait) {
  if (!wait) refuse("invalid_option", "wait = FALSE needs a `server`.", field = "wait")
}

# Adds what formula(), update() and predict() need. `model` has the columns that the formula reads.
with_origin <- function(result, job, formula, call = NULL) {
  result$call <- call
  result$formula <- formula
  columns <- intersect(names(job$data), result[["fitted_model"]]$columns)
  if (length(columns)) result$model <- as.data.frame(job$data)[columns]
  result[["predictions"]] <- with_types_of(result[["predictions"]], job$data)
  result
}

# Results are saved and shared, so their call must not spell out a key.
without_key <- function(call, server) {
  if (!is.null(call$server) && !is.name(call$server)) call$server <- server$url
  call
}

qi_advise <- function(formula, data, cluster = NULL, ..., weights = NULL, subset = NULL,
                      server = getOption("quantinfer.server")) {
  columns <- list(cluster = substitute(cluster), weights = substitute(weights))
  job <- model_job(list(formula = formula, ...), data, columns, substitute(subset), parent.frame())
  if (is.null(server <- as_server(server))) {
    text <- ask_engine("advise", list(spec = job$spec), job$data)
  } else {
    job$spec$dataset <- upload(server, job$data)
    text <- utf8_text(request(server, "POST", "/v1/advice", body = job$spec))
  }
  document <- jsonlite::parse_json(text)
  advice <- jsonlite::parse_json(text, simplifyVector = TRUE)
  # Each spec has its own fields, so they are a column of lists.
  for (table in c("methods", "estimators")) {
    advice[[table]] <- as.data.frame(advice[[table]])
    advice[[table]]$spec <- lapply(document[[table]], function(row) {
      row$spec[names(row$spec) != "dataset"]
    })
  }
  advice$spec <- if (!is.null(advice$recommended)) advice$methods$spec[[1]]
  advice$warnings <- as_notices(advice$warnings)
  raise_warnings(advice$warnings)
  structure(advice, class = "quantinfer_advice")
}

print.quantinfer_advice <- function(x, ...) {
  writeLines(c(strwrap(x$summary), ""))
  explain <- function(names, rows) {
    verdicts <- ifelse(rows$suits, " suits: ", " does not suit: ")
    writeLines(strwrap(paste0(names, verdicts, rows$reason), exdent = 2))
  }
  explain(x$methods$method, x$methods)
  if (nrow(x$estimators)) {
    explain(paste(x$estimators$method, "with the estimator", x$estimators$estimator), x$estimators)
  }
  invisible(x)
}
