\name{quantinfer-methods}
\alias{coef.quantinfer}
\alias{confint.quantinfer}
\alias{predict.quantinfer}
\alias{plot.quantinfer}
\alias{print.quantinfer}
\alias{summary.quantinfer}
\alias{tidy.quantinfer}
\alias{glance.quantinfer}
\alias{as.data.frame.quantinfer}
\alias{tidy}
\alias{glance}
\title{Methods for a Result}
\description{
Estimates, intervals, predictions, figures and tidy tables. \code{tidy} and \code{glance} are the
generics that \pkg{broom} and table packages use. \code{nobs}, \code{formula} and \code{update} work
too.
}
\usage{
\method{print}{quantinfer}(x, digits = max(3, getOption("digits") - 3), ...)
\method{summary}{quantinfer}(object, ...)
\method{coef}{quantinfer}(object, ...)
\method{confint}{quantinfer}(object, parm, level = NULL, type = c("pointwise", "band"), ...)
\method{predict}{quantinfer}(object, newdata = NULL, rearrange = TRUE, server = home_of(object), ...)
\method{plot}{quantinfer}(x, terms = NULL, col = "#1f5fa8", ...)
\method{tidy}{quantinfer}(x, conf.int = TRUE, conf.level = NULL, ...)
\method{glance}{quantinfer}(x, ...)
\method{as.data.frame}{quantinfer}(x, row.names = NULL, optional = FALSE, ..., table = NULL)
}
\arguments{
\item{x, object}{A result of \code{\link{quantinfer}}.}
\item{digits}{Significant digits to print.}
\item{parm, terms}{Names or numbers of terms. A factor's name stands for all its levels. By default
\code{plot} draws the term under test.}
\item{level, conf.level}{If given, it must be \code{1 - alpha} of the job, since an interval from
resampling cannot be rescaled. For another, use \code{update(object, alpha = )}.}
\item{type}{An interval at each quantile, or the band that holds at all of them together.}
\item{newdata}{A data frame; by default all rows of the data, also those that \code{where} left out.}
\item{rearrange}{Whether to sort a row's quantiles where they cross.}
\item{server}{Where to compute. By default, the server that ran the job if this session has called
\code{\link{qi_server}} for it, and otherwise (\code{NULL}) this machine.}
\item{col}{The curve's colour.}
\item{conf.int}{Whether to give intervals and bands.}
\item{table}{\code{"estimates"} (the default), \code{"tests"}, \code{"predictions"}, \code{"draws"},
or a table of the result's \code{details}, such as \code{"clusters"}.}
\item{row.names, optional}{Not used.}
\item{\dots}{For \code{plot}, arguments of \code{\link{plot.default}}. Otherwise not used.}
}
\value{
\code{coef} and \code{predict} give a matrix with a column for each quantile, or a vector if there
is only one. \code{confint} gives a row for each term and quantile, with \code{Inf} for no end.

\code{tidy} gives \code{term}, \code{tau}, \code{estimate}, \code{std.error}, \code{statistic},
\code{p.value}, \code{conf.low} and \code{conf.high}, and, where a job has them, \code{band.low},
\code{band.high}, \code{outcome}, \code{subgroup}, \code{event.time} and \code{measure}. Each p-value
belongs to the interval beside it, and is not adjusted for the other rows. It is \code{NA} for
intervals from ranks, sign changes or permutations.

\code{glance} gives one row: the counts, the first row of \code{tests}, and for \code{"fit"} the pseudo
\eqn{R^2}{R-squared} of Koenker and Machado (1999) at each quantile.

\code{summary} gives the engine's report, with its tables, warnings and verdict. \code{plot} shades
the intervals, and more lightly the band.
}
\seealso{\code{\link{qi_save}} for the engine's own tables and figures.}
