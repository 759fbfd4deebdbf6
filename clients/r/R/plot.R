# Figures in base graphics. qi_save() writes the engine's own, of which there are more.

# Lays out a panel for each item and draws it. One panel leaves the user's layout alone.
in_panels <- function(items, draw) {
  if (length(items) > 1) {
    before <- graphics::par(mfrow = rev(grDevices::n2mfrow(length(items))))
    on.exit(graphics::par(before))
  }
  for (k in seq_along(items)) draw(items[[k]], names(items)[k])
}

in_order <- function(rows, by) split(rows, factor(by, unique(by)))

# Opens a panel. The user's graphical arguments take the place of the defaults.
open_panel <- function(defaults, given) {
  do.call(graphics::plot.default, utils::modifyList(c(defaults, type = "n"), given))
}

plot.quantinfer <- function(x, terms = NULL, col = "#1f5fa8", ...) {
  rows <- required_estimates(x)
  rows <- rows_of_terms(rows, terms %||% tested_terms(x))
  if (!all(is.na(rows$quantile))) rows <- rows[!is.na(rows$quantile), ]
  labelled <- function(names) ifelse(names %in% names(x[["labels"]]), x[["labels"]][names], names)
  titles <- curve_names(rows, labelled(r_terms(rows$term)), event_times = FALSE)
  axis <- c(Quantile = "quantile")
  if (!all(is.na(rows[["event_time"]]))) {
    axis <- c(`Event time` = "event_time")
    titles <- paste0(titles, ", ", point_names(rows))[!is.na(rows$event_time)]
    rows <- rows[!is.na(rows$event_time), ]
  }
  outcome <- trimws(sub("~.*", "", x$provenance$spec$formula))
  in_panels(in_order(rows, titles), function(curve, title) {
    ylab <- labelled(curve[["outcome"]][1] %||% outcome)
    draw_curve(curve[order(curve[[axis]]), ], axis, col, list(main = title, ylab = ylab), list(...))
  })
  invisible(x)
}

# Returns the target or the restrictions, and failing those every term but the intercept.
tested_terms <- function(x) {
  known <- unique(x$estimates$term)
  details <- x[["family"]]$members$details %||% x$details
  tested <- intersect(known, unlist(c(details[["target"]], details[["restrictions"]])))
  Find(length, list(tested, setdiff(known, "Intercept"), known))
}

# Draws estimates with their band in a light shade and their intervals in a darker one. Points that
# do not form a curve over the quantiles get bars.
draw_curve <- function(rows, axis, col, titles, given) {
  at <- rows[[axis]]
  unplaced <- anyNA(at)
  if (unplaced) at <- seq_along(at)
  values <- unlist(rows[c("estimate", "ci_lower", "ci_upper", "band_lower", "band_upper")])
  defaults <- list(x = range(at), y = range(0, values, finite = TRUE), xlab = names(axis))
  if (unplaced) defaults[c("xlab", "xaxt", "xlim")] <- list("", "n", range(at) + c(-0.5, 0.5))
  open_panel(c(defaults, titles), given)
  if (unplaced) graphics::axis(1, at, point_names(rows))
  graphics::abline(h = 0, col = "grey50", lty = 2)
  is_curve <- axis == "quantile" && !unplaced && length(at) > 1
  limits <- graphics::par("usr")[3:4]
  for (kind in c("band", "ci")) {
    # An end that is infinite runs to the edge of the panel.
    lower <- pmax(rows[[paste0(kind, "_lower")]], limits[1])
    upper <- pmin(rows[[paste0(kind, "_upper")]], limits[2])
    shade <- grDevices::adjustcolor(col, if (kind == "band") 0.15 else 0.3)
    if (is_curve && !anyNA(c(lower, upper))) {
      graphics::polygon(c(at, rev(at)), c(lower, rev(upper)), col = shade, border = NA)
    } else {
      graphics::segments(at, lower, at, upper, col = shade, lwd = 6, lend = "butt")
    }
  }
  graphics::points(at, rows$estimate, type = if (is_curve) "o" else "p", pch = 16, col = col)
}

plot.quantinfer_study <- function(x, ...) {
  rows <- x$details$rejections
  if (!is.data.frame(rows)) refuse("no_tests", "This study's methods made no tests. See summary().")
  rows <- rows[rows$primary, ]
  parameters <- unlist(x$details$parameters)
  varied <- Filter(function(name) length(unique(rows[[name]])) > 1, parameters)
  along <- c(intersect(x$details[["power_parameter"]], varied), varied, "label")[1]
  settings <- lapply(setdiff(varied, along), function(name) paste(name, "=", rows[[name]]))
  titles <- if (length(settings)) do.call(paste, c(settings, sep = ", ")) else character(nrow(rows))
  in_panels(in_order(rows, titles), function(cells, title) {
    draw_rates(cells, along, x$provenance$spec$methods$alpha, title, list(...))
  })
  invisible(x)
}

# Draws each method's rejection rate against a parameter, with bars of two Monte Carlo errors.
draw_rates <- function(cells, along, alphas, title, given) {
  values <- cells[[along]]
  cells$position <- if (is.numeric(values)) values else match(values, unique(values))
  open_panel(list(
    x = range(cells$position), y = 0:1, main = title, xlab = if (along == "label") "" else along,
    ylab = "Rejection rate", xaxt = if (is.numeric(values)) "s" else "n"
  ), given)
  if (!is.numeric(values)) graphics::axis(1, unique(cells$position), unique(values))
  graphics::abline(h = unique(alphas), col = "grey50", lty = 2)
  curves <- in_order(cells, cells$label)
  colours <- grDevices::hcl.colors(length(curves), "Dark 3")
  for (k in seq_along(curves)) {
    own <- curves[[k]][order(curves[[k]]$position), ]
    graphics::segments(own$position, own$rate - 2 * own$std_error,
                       y1 = own$rate + 2 * own$std_error, col = colours[k])
    graphics::lines(own$position, own$rate, type = "o", pch = 15 + k %% 4, col = colours[k])
  }
  graphics::legend("topleft", names(curves), col = colours, pch = 15 + seq_along(curves) %% 4, bty = "n")
}
