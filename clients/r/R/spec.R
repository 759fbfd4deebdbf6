# From R's formulas, values and data frames to a job's spec and its data file.

qi_spec <- function(formula = NULL, method = NULL, ...) {
  structure(named_fields(list(formula = formula, method = method, ...)), class = "quantinfer_spec")
}

named_fields <- function(fields) {
  if (!all(nzchar(names(fields))) || anyDuplicated(names(fields))) {
    refuse("invalid_spec", "Give each option once, with its name, as in draws = 999.")
  }
  Filter(Negate(is.null), fields)
}

# Returns a job: its `spec` as plain values, and its `data` with all that the formulas name.
# `vectors` are columns from outside the data, and `rows` selects rows as `subset` does in lm().
new_job <- function(fields, data, vectors = list(), rows = NULL) {
  require_data_frame(data)
  for (name in names(fields)) {
    if (inherits(fields[[name]], "formula")) {
      bound <- bind_variables(fields[[name]], data)
      fields[[name]] <- bound$formula
      vectors[names(bound$vectors)] <- bound$vectors
    }
  }
  used <- all.vars(as_call(fields[["formula"]]))
  if ("." %in% used && length(stray <- setdiff(names(vectors), used))) {
    refuse("invalid_spec", "With `.` in the formula, make ", stray[1], " a column of the data, ",
           "and leave it out with `. - name`.")
  }
  for (name in names(vectors)) data[[name]] <- vectors[[name]]
  data <- with_factors(data, fields[["formula"]])
  list(spec = plain(fields), data = if (is.null(rows)) data else select_rows(data, rows))
}

require_data_frame <- function(data, name = "data") {
  if (!is.data.frame(data)) {
    refuse("no_data", "`", name, "` must be a data frame, not ", class(data)[1], ".", field = name)
  }
}

# Draws a seed from R's generator if the job has none, so that set.seed() makes it repeatable.
with_seed <- function(job) {
  job$spec[["seed"]] <- job$spec[["seed"]] %||% sample.int(.Machine$integer.max, 1)
  job
}

# The operators that join a formula's terms. Inside any other call, arguments are values.
TERM_OPERATORS <- c("~", "+", "-", "*", "/", ":", "^", "|", "(")

# Looks up the names in a formula that are not columns, in its environment, as lm() does.
# Returns the `formula` with constants written in, and the `vectors` that have a value for each row.
bind_variables <- function(formula, data) {
  vectors <- list()
  look_up <- function(symbol, role) {
    name <- as.character(symbol)
    if (name %in% c("", ".", names(data))) return(symbol)
    value <- get0(name, environment(formula) %||% globalenv())
    if (is.null(value) || !is.atomic(value)) return(symbol)
    if (role != "constant" && length(value) == nrow(data)) {
      vectors[[name]] <<- value
      return(symbol)
    }
    # A stray scalar must not stand in for a misspelt term: y ~ 1 is a valid model.
    if (role == "term") symbol else plain_vector(value)
  }
  walk <- function(node, role) {
    if (is.name(node)) return(look_up(node, role))
    if (!is.call(node)) return(node)
    operator <- deparse1(node[[1]])
    if (operator %in% c("$", "@", "::")) return(node)
    if (role == "term" && !operator %in% TERM_OPERATORS) role <- "value"
    for (k in seq_along(node)[-1]) {
      is_constant <- k == 3 && (operator == "%in%" || (operator == "^" && role == "term"))
      node[k] <- list(walk(node[[k]], if (is_constant) "constant" else role))
    }
    node
  }
  list(formula = walk(formula, "term"), vectors = vectors)
}

# Returns a formula, or text that R can parse, as a call. Anything else gives NULL.
as_call <- function(formula) {
  if (is.character(formula)) formula <- tryCatch(str2lang(formula), error = function(error) NULL)
  if (is.call(formula)) formula
}

term_names <- function(node) {
  if (is.name(node)) return(as.character(node))
  if (is.call(node) && deparse1(node[[1]]) %in% TERM_OPERATORS) {
    unlist(lapply(as.list(node)[-1], term_names))
  }
}

# Makes factors of the text columns among the regressors, as lm() does. The engine would read
# "1", "2", "3" as numbers, and might take another level as the reference.
with_factors <- function(data, formula) {
  model <- as_call(formula)
  if (length(model) != 3) return(data)
  instruments <- NULL
  # y ~ x | effects | d ~ z is (y ~ x | effects | d) ~ z.
  if (is_call_of(model[[2]], "~")) {
    instruments <- model[[3]]
    model <- model[[2]]
  }
  parts <- operands(model[[length(model)]], "|")
  regressors <- c(parts[1], if (!is.null(instruments)) c(parts[length(parts)], instruments))
  terms <- unlist(lapply(regressors, term_names))
  if ("." %in% terms) terms <- c(terms, setdiff(names(data), all.vars(model)))
  as_factors(data, terms)
}

is_call_of <- function(node, operator) is.call(node) && identical(node[[1]], as.name(operator))

# Returns a, b and c of a + b + c, or of the like with another operator.
operands <- function(node, operator) {
  if (!is_call_of(node, operator) || length(node) != 3) return(list(node))
  c(operands(node[[2]], operator), node[[3]])
}

as_factors <- function(data, columns) {
  for (name in intersect(columns, names(data))) {
    column <- data[[name]]
    if (is.character(column)) {
      data[[name]] <- structure(factor(as.character(column)), label = attr(column, "label", TRUE))
    }
  }
  data
}

# Selects rows, and keeps the labels of the columns, which `[` drops.
select_rows <- function(data, rows) {
  if (is.logical(rows) && length(rows) == nrow(data)) rows <- which(rows)
  if (!is.numeric(rows) || anyNA(rows) || any(abs(rows) > nrow(data))) {
    refuse("invalid_option", "`subset` is a condition on each row, or numbers of rows.",
           field = "subset")
  }
  kept <- as.data.frame(data)[rows, , drop = FALSE]
  for (k in seq_along(data)) attr(kept[[k]], "label") <- attr(data[[k]], "label", exact = TRUE)
  kept
}

# Fields that are a list even when they hold one value.
LIST_FIELDS <- c("cells", "periods", "sizes", "subgroups")

# Turns a spec's fields into what JSON can hold. A formula becomes its text.
plain <- function(value, name = "") {
  if (inherits(value, "formula")) {
    if (name == "formula" || length(value) == 3) return(as_text(value))
    parts <- if (name == "subgroups") operands(value[[2]], "+") else list(value[[2]])
    value <- vapply(parts, as_text, "")
  }
  if (is.function(value)) {
    refuse("invalid_spec", "`", name, "` is a function, and the engine runs no R code.", field = name)
  }
  if (is.data.frame(value)) {
    return(lapply(seq_len(nrow(value)), function(k) plain(as.list(value[k, , drop = FALSE]))))
  }
  if (is.list(value) && !inherits(value, "POSIXlt")) {
    items <- Map(plain, unclass(value), names(value) %||% character(length(value)))
    return(Filter(Negate(is.null), items))
  }
  if (is.null(value)) return(NULL)
  if (inherits(value, "AsIs") || name %in% LIST_FIELDS) I(plain_vector(value)) else plain_vector(value)
}

plain_vector <- function(value) {
  if (inherits(value, "POSIXt")) value <- format(as.POSIXct(value), "%Y-%m-%dT%H:%M:%OS6Z", tz = "UTC")
  if (is.factor(value) || inherits(value, "Date")) value <- as.character(value)
  as.vector(unclass(value))
}

# Writes an expression on one line, with 17 digits where 15 would change a number.
as_text <- function(expression) {
  if (is.name(expression)) return(as.character(expression))
  attributes(expression) <- NULL
  paste(trimws(deparse(expression, 500L, backtick = TRUE, control = "digits17")), collapse = " ")
}

# NA travels as text, which the engine refuses. As null it would mean the default.
to_json <- function(value) {
  value <- rapply(value, exact_numbers, how = "replace")
  json <- jsonlite::toJSON(value, auto_unbox = TRUE, json_verbatim = TRUE, na = "string", null = "null")
  enc2utf8(as.character(json))
}

# Writes doubles as JSON with all 17 digits, of which jsonlite would keep 15.
exact_numbers <- function(value) {
  if (!is.double(value)) return(value)
  text <- sprintf(ifelse(is.finite(value), "%.17g", "\"%f\""), unclass(value))
  if (length(value) != 1 || inherits(value, "AsIs")) text <- paste0("[", toString(text), "]")
  structure(text, class = "json")
}

utf8_text <- function(bytes) {
  text <- rawToChar(bytes)
  Encoding(text) <- "UTF-8"
  text
}

# Writes the data in R's own format, which keeps types, levels, labels and every digit.
write_data <- function(data, path, compress) {
  columns <- lapply(as.list(data), portable_column)
  names(columns) <- as_utf8(names(data))
  frame <- structure(columns, class = "data.frame", row.names = .set_row_names(nrow(data)))
  # Version 2 writes every vector out in full.
  saveRDS(frame, path, version = 2, compress = compress)
}

portable_column <- function(column) {
  if (inherits(column, "POSIXlt")) return(as.POSIXct(column))
  if (is.character(column)) column[] <- as_utf8(unclass(column))
  if (is.factor(column)) {
    # addNA() makes a level of the missing values, whose rows the user means to keep.
    attr(column, "levels") <- as_utf8(replace(levels(column), is.na(levels(column)), "(NA)"))
  }
  if (is.character(label <- attr(column, "label", TRUE))) attr(column, "label") <- as_utf8(label)
  if (!is.null(labels <- names(attr(column, "labels", TRUE)))) {
    names(attr(column, "labels")) <- as_utf8(labels)
  }
  column
}

# Leaves alone what is UTF-8 already, which enc2utf8() would garble in the C locale.
as_utf8 <- function(texts) {
  other <- Encoding(texts) == "latin1" | !validUTF8(texts)
  texts[other] <- enc2utf8(texts[other])
  texts
}
