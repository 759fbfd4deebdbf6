# A result as R objects, and the ways to print and save it.

# Columns that hold text even when every value is missing. Other such columns are numbers.
TEXT_COLUMNS <- c("term", "outcome", "subgroup", "measure", "control")

# `answer` has the result's JSON, its report as text, any kept table, and any server's ticket.
new_result <- function(answer) {
  result <- jsonlite::parse_json(answer$result, simplifyVector = TRUE)
  result$estimates <- with_infinite_ends(as_table(result$estimates))
  result$tests <- as_table(result$tests)
  result$warnings <- as_notices(result$warnings)
  result$labels <- unlist(result[["labels"]])
  result$references <- unlist(result[["references"]])
  is_table <- vapply(result$details, is.data.frame, NA)
  result$details[is_table] <- lapply(result$details[is_table], as_table)
  if (!is.null(predictions <- result[["predictions"]])) {
    at <- predictions[["at"]]
    own <- as_table(predictions[names(predictions) != "at"])
    names(at) <- ifelse(names(at) %in% names(own), paste0("at_", names(at)), names(at))
    result$predictions <- structure(cbind(at, own), columns = names(at))
  }
  is_study <- result$method == "simulation"
  if (!is.null(answer[["kept"]])) {
    result[[if (is_study) "replications" else "draws"]] <- kept_table(answer[["kept"]])
  }
  paragraphs <- strsplit(trimws(answer$report), "\n\n", fixed = TRUE)[[1]]
  result$verdict <- paragraphs[length(paragraphs)]
  result$report <- answer$report
  result$json <- answer$result
  result$job <- answer[["job"]]
  structure(result, class = c(if (is_study) "quantinfer_study", "quantinfer"))
}

as_table <- function(rows) {
  if (!is.data.frame(rows)) return(data.frame())
  for (name in names(rows)) {
    if (is.logical(rows[[name]]) && all(is.na(rows[[name]]))) {
      storage.mode(rows[[name]]) <- if (name %in% TEXT_COLUMNS) "character" else "double"
    }
  }
  rows
}

as_notices <- function(rows) {
  if (is.data.frame(rows)) rows else data.frame(code = character(), message = character())
}

# JSON has no infinity: an interval with one null end, or marked `unbounded`, has no end there.
with_infinite_ends <- function(rows) {
  if (!nrow(rows)) return(rows)
  for (kind in c("ci", "band")) {
    ends <- paste0(kind, c("_lower", "_upper"))
    missing <- is.na(rows[ends])
    open <- xor(missing[, 1], missing[, 2])
    if (kind == "ci") open <- open | (rows[["unbounded"]] %||% FALSE) %in% TRUE
    rows[open & missing[, 1], ends[1]] <- -Inf
    rows[open & missing[, 2], ends[2]] <- Inf
  }
  rows[names(rows) != "unbounded"]
}

# Joins blocks of rows, each a list of columns, in an order that does not depend on the workers.
kept_table <- function(blocks) {
  column <- function(name) {
    values <- unlist(lapply(blocks, `[[`, name), recursive = FALSE)
    values[lengths(values) == 0] <- NA
    unlist(values)
  }
  rows <- as_table(list2DF(sapply(names(blocks[[1]]), column, simplify = FALSE)))
  keys <- if ("draw" %in% names(rows)) "draw" else c("replication", "cell")
  rows <- rows[do.call(order, unname(rows[keys])), ]
  rownames(rows) <- NULL
  rows
}

# Gives the points of `predict_at` the types of the data's columns, which JSON does not have.
with_types_of <- function(predictions, data) {
  for (name in intersect(attr(predictions, "columns"), names(data))) {
    column <- data[[name]]
    values <- predictions[[name]]
    if (is.factor(column)) {
      predictions[[name]] <- factor(values, levels(column), ordered = is.ordered(column))
    } else if (inherits(column, "Date") && is.character(values)) {
      predictions[[name]] <- as.Date(values)
    }
  }
  predictions
}

as.data.frame.quantinfer <- function(x, row.names = NULL, optional = FALSE, ..., table = NULL) {
  tables <- Filter(is.data.frame, c(unclass(x)[names(x) != "model"], x$details))
  table <- table %||% if (inherits(x, "quantinfer_study")) "rejections" else "estimates"
  tables[[table]] %||% refuse(
    "unknown_table", "This result has no table ", table, "; choose from ",
    toString(unique(names(tables))), ".", field = "table"
  )
}

print.quantinfer <- function(x, digits = max(3, getOption("digits") - 3), ...) {
  writeLines(c(sub("\n.*", "", x$report), x$provenance$spec[["formula"]], ""))
  if (!is.null(x[["advice"]])) {
    added <- vapply(x$advice$added, toString, "")
    options <- if (length(added)) paste0(", with ", paste(names(added), "=", added, collapse = "; "))
    writeLines(c(strwrap(paste0("Advice chose ", x$method, options, ". ", x$advice$reason)), ""))
  }
  if (nrow(x$estimates)) {
    print(coef(x), digits = digits, na.print = "")
    cat("\n")
  }
  if (nrow(x$warnings)) {
    writeLines(strwrap(paste0("Warnings: ", toString(unique(x$warnings$code)), ". See summary().")))
  }
  writeLines(strwrap(x$verdict))
  invisible(x)
}

summary.quantinfer <- function(object, ...) {
  parts <- unclass(object)[c("report", "estimates", "tests", "warnings", "verdict")]
  structure(parts, class = "summary.quantinfer")
}

print.summary.quantinfer <- function(x, ...) {
  cat(x$report)
  invisible(x)
}

# The engine's name for the format of each suffix.
FORMATS <- c(txt = "text", md = "markdown", tex = "latex", csv = "csv", dta = "dta", json = "json",
             html = "html", docx = "docx", xlsx = "xlsx", png = "png", svg = "svg", pdf = "pdf")

qi_save <- function(x, file, table = NULL, figure = NULL, terms = NULL, server = home_of(x)) {
  format <- unname(FORMATS[tolower(tools::file_ext(file))])
  if (is.na(format)) {
    refuse("unknown_format", "End the file's name with one of ",
           paste0(".", names(FORMATS), collapse = " "), ".", field = "file")
  }
  terms <- if (!is.null(terms)) I(replace(terms, terms == "(Intercept)", "Intercept"))
  options <- list(format = format, table = table, figure = figure)
  if (format == "json") {
    bytes <- charToRaw(x$json)
  } else if (is.null(server <- as_server(server))) {
    name <- ask_engine("render", c(options, list(result = x$json, terms = terms)))
    bytes <- read_bytes(file.path(running_engine()$folder, name))
  } else {
    bytes <- request(server, "GET", job_path(x, "/report"), c(options, list(term = terms)))
  }
  writeBin(bytes, file)
  invisible(file)
}

job_path <- function(result, route) {
  ticket <- result[["job"]] %||% refuse(
    "invalid_option", "No server holds this result. Leave `server` out.", field = "server"
  )
  ticket_path(ticket, route)
}
