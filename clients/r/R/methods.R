# What R's model functions and table packages ask of a result.

# With `term` and `quantile`, these tell one row of `estimates` from another.
ROW_KEYS <- c("outcome", "subgroup", "event_time", "measure")

r_terms <- function(terms) replace(terms, terms == "Intercept", "(Intercept)")

# Names the curve of each row: its term, with any outcome, subgroup and event time.
curve_names <- function(rows, names = r_terms(rows$term), event_times = TRUE) {
  add <- function(key, format) {
    values <- rows[[key]]
    if (is.null(values)) names else ifelse(is.na(values), names, sprintf(format, names, values))
  }
  if (length(unique(rows[["outcome"]])) > 1) names <- add("outcome", "%2$s: %1$s")
  names <- add("subgroup", "%s | %s")
  if (event_times) add("event_time", "%s, event time %s") else names
}

# Names where on its curve each row lies: a quantile, a measure, or nowhere.
point_names <- function(rows) {
  measures <- rows[["measure"]] %||% rep(NA, nrow(rows))
  ifelse(is.na(rows$quantile), ifelse(is.na(measures), "", measures), paste0("tau=", rows$quantile))
}

required_estimates <- function(object) {
  if (!nrow(object$estimates)) {
    refuse("no_estimates", "This result of ", object$method, " has no estimates. See summary().")
  }
  object$estimates
}

coef.quantinfer <- function(object, ...) {
  rows <- required_estimates(object)
  at <- cbind(curve_names(rows), point_names(rows))
  stopifnot("Two estimates have one name. Use as.data.frame()." = !anyDuplicated(at))
  names <- list(unique(at[, 1]), unique(at[, 2]))
  values <- matrix(NA_real_, length(names[[1]]), length(names[[2]]), dimnames = names)
  values[cbind(match(at[, 1], names[[1]]), match(at[, 2], names[[2]]))] <- rows$estimate
  if (ncol(values) == 1) stats::setNames(values[, 1], names[[1]]) else values
}

confint.quantinfer <- function(object, parm, level = NULL, type = c("pointwise", "band"), ...) {
  level <- require_own_level(object, level)
  rows <- required_estimates(object)
  ends <- paste0(c(pointwise = "ci", band = "band")[match.arg(type)], c("_lower", "_upper"))
  if (all(is.na(rows[ends]))) {
    refuse("no_intervals", "This result of ", object$method, " has no ",
           if (match.arg(type) == "band") "uniform bands." else "intervals.")
  }
  if (!missing(parm)) rows <- rows_of_terms(rows, parm)
  names <- curve_names(rows)
  if (length(unique(point_names(object$estimates))) > 1) {
    names <- trimws(paste(names, point_names(rows)))
  }
  shares <- format(100 * c(1 - level, 1 + level) / 2, trim = TRUE, digits = 3)
  matrix(unlist(rows[ends]), ncol = 2, dimnames = list(names, paste(shares, "%")))
}

# An interval from resampling or ranks cannot be rescaled to another level.
require_own_level <- function(object, level) {
  own <- 1 - object$provenance$spec$alpha
  if (!is.null(level) && !isTRUE(all.equal(level, own))) {
    refuse("other_level", "This result has ", 100 * own, "% intervals. For others, run it again ",
           "with alpha = ", signif(1 - level, 10), ", as update() does.", field = "level")
  }
  own
}

# Selects rows by their terms' names or numbers. A factor's name stands for all its levels.
rows_of_terms <- function(rows, wanted) {
  terms <- r_terms(rows$term)
  if (is.numeric(wanted)) wanted <- unique(terms)[wanted]
  chosen <- lapply(r_terms(wanted), function(name) {
    found <- which(terms == name | sub("\\[[^:]*\\]$", "", terms) == name)
    if (length(found)) return(found)
    refuse("unknown_term", "The result has no term ", name, "; it has ", toString(unique(terms)), ".")
  })
  rows[unique(unlist(chosen)), ]
}

nobs.quantinfer <- function(object, ...) object$n_obs %||% NA_integer_

predict.quantinfer <- function(object, newdata = NULL, rearrange = TRUE, server = home_of(object), ...) {
  if (is.null(object[["fitted_model"]])) {
    refuse("no_model", "This result holds no model of conditional quantiles. fit, wild_bootstrap ",
           "and subsampling keep one, for a single outcome.")
  }
  newdata <- newdata %||% object[["model"]]
  require_data_frame(newdata, "newdata")
  rows <- as_factors(newdata, names(object$fitted_model$factors))
  if (is.null(server <- as_server(server))) {
    columns <- ask_engine("predict", list(result = object$json, rearrange = rearrange), rows)
  } else {
    query <- list(dataset = upload(server, rows), rearrange = tolower(rearrange))
    columns <- request_json(server, "GET", job_path(object, "/predict"), query)$values
  }
  values <- unlist(columns, recursive = FALSE)
  values[lengths(values) == 0] <- NA_real_
  names <- list(rownames(newdata), paste0("tau=", object$quantiles))
  values <- matrix(unlist(values), nrow(newdata), dimnames = names)
  if (ncol(values) == 1) stats::setNames(values[, 1], names[[1]]) else values
}

tidy.quantinfer <- function(x, conf.int = TRUE, conf.level = NULL, ...) {
  rows <- required_estimates(x)
  ratio <- ifelse(rows$std_error > 0, rows$estimate / rows$std_error, NA_real_)
  tidied <- data.frame(
    term = r_terms(rows$term), rows[intersect(ROW_KEYS, names(rows))], tau = rows$quantile,
    estimate = rows$estimate, std.error = rows$std_error, statistic = ratio,
    p.value = rows[["p_value"]] %||% t_p_values(x)
  )
  if (conf.int) {
    require_own_level(x, conf.level)
    tidied[c("conf.low", "conf.high")] <- rows[c("ci_lower", "ci_upper")]
    if (!all(is.na(rows$band_lower))) {
      tidied[c("band.low", "band.high")] <- rows[c("band_lower", "band_upper")]
    }
  }
  stats::setNames(tidied, sub("_", ".", names(tidied)))
}

# Returns the p-value of each estimate whose interval is that of a t or a normal law, so that stars
# never contradict it. An interval from ranks, sign changes or permutations implies none.
t_p_values <- function(x) {
  rows <- x$estimates
  df <- degrees_of_freedom(x)
  tail <- function(distance) 2 * stats::pt(-abs(distance / rows$std_error), df)
  is_t_end <- function(end) abs(tail(end - rows$estimate) / x$provenance$spec$alpha - 1) < 1e-5
  ifelse(is_t_end(rows$ci_lower) & is_t_end(rows$ci_upper), tail(rows$estimate), NA_real_)
}

# Of each row. With several outcomes or subgroups, each member of the family has its own.
degrees_of_freedom <- function(x) {
  members <- x[["family"]]$members
  if (is.null(members)) return(x$details[["degrees_of_freedom"]] %||% Inf)
  member_of <- function(rows) paste(rows[["outcome"]] %||% NA, rows[["subgroup"]] %||% NA)
  df <- members$details[["degrees_of_freedom"]] %||% rep(NA, nrow(members))
  replace(df, is.na(df), Inf)[match(member_of(x$estimates), member_of(members))]
}

glance.quantinfer <- function(x, ...) {
  first <- function(name) x$tests[[name]][1] %||% NA
  row <- data.frame(
    method = x$method, nobs = nobs(x), n.clusters = x$n_clusters %||% NA_integer_,
    statistic = first("statistic"), p.value = first("p_value")
  )
  if (length(fit <- unlist(x$details[["pseudo_r_squared"]]))) {
    row[paste0("pseudo.r.squared", if (length(fit) > 1) paste0(".", x$quantiles))] <- as.list(fit)
  }
  row
}
