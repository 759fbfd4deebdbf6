\name{qi_study}
\alias{qi_study}
\alias{qi_merge}
\alias{tidy.quantinfer_study}
\title{Run a Monte Carlo Study}
\description{
\code{qi_study} estimates the size, power, coverage and bias of methods that all face the same
simulated data. \code{qi_merge} joins parts of one study, which differ in \code{first_replication} or
in the grid's values. It needs the engine on this machine, and leaves kept replications out.
}
\usage{
qi_study(process, methods, grid = NULL, replications = NULL, data = NULL, ...,
         threads = NULL, server = getOption("quantinfer.server"), wait = TRUE,
         progress = getOption("quantinfer.progress", interactive()))
qi_merge(...)
\method{tidy}{quantinfer_study}(x, table = "rejections", ...)
}
\arguments{
\item{process}{The name of one of the engine's processes, or a list of its \code{name} and
parameters. The process \code{"declared"} takes columns as formulas, and \code{"supplied"} takes
samples that you drew in R, stacked in \code{data}.}
\item{methods}{A \code{\link{qi_spec}}, or a list of them, whose names label the results. Their
formulas name the process's columns, and nothing in them is looked up in R.}
\item{grid}{A named list of parameters' values to cross, or a data frame with a row for each cell.}
\item{replications}{In each cell; by default 1,000.}
\item{data}{A data frame, for a process that needs one.}
\item{\dots}{For \code{qi_study}, options such as \code{seed} and \code{keep_replications}. For
\code{qi_merge}, studies or a list of them.}
\item{threads, server, wait, progress}{As in \code{\link{quantinfer}}.}
\item{x}{A study.}
\item{table}{\code{"rejections"}, \code{"accuracy"}, \code{"bands"}, \code{"power_curves"},
\code{"failures"} or \code{"replications"}.}
}
\value{A result with \code{print}, \code{tidy} and \code{glance}, whose \code{plot} draws rejection
rates.}
\examples{
if (qi_has_engine()) {
  median <- qi_spec(y ~ d, "fit", cluster = ~cluster, quantiles = 0.5)
  study <- qi_study("clustered", median, grid = list(effect = c(0, 0.5)), replications = 10)
  print(tidy(study))
}
}
