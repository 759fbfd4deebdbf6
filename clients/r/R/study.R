# Monte Carlo studies.

qi_study <- function(process, methods, grid = NULL, replications = NULL, data = NULL, ...,
                     threads = NULL, server = getOption("quantinfer.server"), wait = TRUE,
                     progress = getOption("quantinfer.progress", interactive())) {
  methods <- as_specs(methods, "methods")
  if (is.character(process)) process <- list(name = process)
  if (is.list(grid) && !is.data.frame(grid) && !is.null(names(grid))) grid <- lapply(grid, I)
  if (!is.null(data)) {
    require_data_frame(data)
    for (method in methods) data <- with_factors(data, method[["formula"]])
  }
  fields <- named_fields(list(
    method = "simulation", process = process, methods = unname(methods), grid = grid,
    labels = if (!is.null(names(methods))) I(names(methods)), replications = replications, ...
  ))
  # Names in a study's formulas are those of its process, so none is looked up in R.
  run_job(with_seed(list(spec = plain(fields), data = data)), as_server(server), wait, progress, threads)
}

# Takes a spec or a formula, or a list of them, as a list of specs.
as_specs <- function(given, field) {
  if (inherits(given, c("quantinfer_spec", "formula"))) given <- list(given)
  specs <- lapply(given, function(each) if (inherits(each, "formula")) qi_spec(each) else each)
  if (!length(specs) || !all(vapply(specs, is.list, NA))) {
    refuse("invalid_spec", "`", field, "` is a list of what qi_spec() returns.", field = field)
  }
  if (!all(nzchar(names(specs))) || anyDuplicated(names(specs))) {
    refuse("invalid_spec", "Give each of `", field, "` a name of its own, or name none.", field = field)
  }
  lapply(specs, unclass)
}

qi_merge <- function(...) {
  parts <- list(...)
  if (length(parts) == 1 && !inherits(parts[[1]], "quantinfer")) parts <- parts[[1]]
  if (!length(parts) || !all(vapply(parts, inherits, NA, "quantinfer_study"))) {
    refuse("invalid_result", "Give results of qi_study(), or a list of them.")
  }
  new_result(ask_engine("merge", list(results = unname(lapply(parts, `[[`, "json")))))
}

print.quantinfer_study <- function(x, ...) {
  cat(x$report)
  invisible(x)
}

tidy.quantinfer_study <- function(x, table = "rejections", ...) {
  rows <- as.data.frame(x, table = table)
  own <- !names(rows) %in% unlist(x$details$parameters)
  names(rows)[own] <- sub("^quantile$", "tau", gsub("_", ".", names(rows)[own]))
  rows
}

glance.quantinfer_study <- function(x, ...) {
  data.frame(
    process = x$provenance$spec$process$name, cells = nrow(x$details$cells),
    replications = x$details$completed, seed = x$provenance$seed
  )
}
