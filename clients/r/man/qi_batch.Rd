\name{qi_batch}
\alias{qi_batch}
\alias{qi_spec}
\title{Run Many Jobs}
\description{
\code{qi_spec} describes a job without running it. \code{qi_batch} runs several: in turn on this
machine, or as one batch on a server. A job that fails gives a warning, and the others go on.
}
\usage{
qi_spec(formula = NULL, method = NULL, ...)
qi_batch(jobs, data = NULL, ..., threads = NULL, server = getOption("quantinfer.server"),
         wait = TRUE, progress = getOption("quantinfer.progress", interactive()))
}
\arguments{
\item{formula, method, threads, server, wait, progress}{As in \code{\link{quantinfer}}.}
\item{jobs}{A list of specs or formulas, best with names.}
\item{data}{The data frame of each job whose spec has no \code{data} of its own.}
\item{\dots}{A job's options, which in \code{qi_batch} are defaults for every job. Give columns as
one-sided formulas or text, and select rows with \code{where}.}
}
\value{
\code{qi_batch} gives a list with each job's result, or its error. \code{tidy} and \code{glance}
stack the results under a column \code{job}, and \code{glance} adds any \code{error}.
}
\examples{
if (qi_has_engine()) {
  models <- list(plain = weight ~ Time, diets = weight ~ Time + Diet)
  print(glance(qi_batch(models, ChickWeight, method = "fit", cluster = ~Chick, quantiles = 0.5)))
}
}
