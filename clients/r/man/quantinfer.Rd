\name{quantinfer}
\alias{quantinfer}
\title{Fit and Test a Quantile Regression Process}
\description{
Estimates an effect across the distribution of an outcome, and tests the whole curve in a way that
allows for clusters. The engine computes on this machine (see \code{\link{qi_engine}}) or on a
server.
}
\usage{
quantinfer(formula, data, method = NULL, cluster = NULL, quantiles = NULL, ...,
           weights = NULL, subset = NULL, threads = NULL,
           server = getOption("quantinfer.server"), wait = TRUE,
           progress = getOption("quantinfer.progress", interactive()))
}
\arguments{
\item{formula}{A formula, or its text. As in \pkg{fixest}, fixed effects follow \code{|},
instruments are written \code{y ~ x | d ~ z}, and several outcomes \code{c(y1, y2) ~ d}. The first
term is the one under test, unless \code{target} names another.}
\item{data}{A data frame. A server is sent all of it.}
\item{method}{Such as \code{"fit"}, \code{"wild_bootstrap"}, \code{"subsampling"}, \code{"crk"},
\code{"placebo"}, \code{"distribution"} or \code{"permutation"}. By default
\link[=qi_advise]{advice} chooses, and the result says why.}
\item{cluster}{\code{~school}, \code{~state:year} for combinations, or \code{~firm + year} for
two-way clusters. A column, its name or a vector works too.}
\item{quantiles}{Numbers between 0 and 1; by default the deciles.}
\item{\dots}{Any other option of the method, by its name in the engine's manual: \code{alpha},
\code{draws}, \code{seed}, \code{target}, \code{estimator} and so on. Give a column or an expression
as a one-sided formula (\code{time = ~year}, \code{where = ~age > 20}), and an object as a named
list (\code{predict_at = list(x = 1:5)}). With no \code{seed}, one is drawn from R's generator, so
\code{\link{set.seed}} repeats a result.}
\item{weights}{Sampling weights, given like \code{cluster}. Add \code{weight_type = "frequency"} for
counts.}
\item{subset}{A condition on the rows, evaluated by R in \code{data}.}
\item{threads}{The cores to use on this machine; by default all, up to 8.}
\item{server}{A \code{\link{qi_server}} or its address, or \code{NULL} for this machine.}
\item{wait}{With a server, \code{FALSE} returns a ticket for \code{\link{qi_wait}} at once.}
\item{progress}{Whether to show a progress bar.}
}
\details{
The engine reads the formula, and runs no R code. It knows \code{I}, \code{factor}, \code{relevel},
\code{poly}, \code{bs}, \code{ns}, \code{log} and other common functions; make anything else a
column first. Names that are not columns are looked up in the formula's environment.

A factor gets a dummy for each level but its first, named like \code{size[T.large]}. That holds for
an ordered factor too, and \code{\link{contrasts}} are not used. Text among the regressors is a
factor. Rows with \code{NA} or empty text in a column in use are dropped, with a warning.
}
\section{Conditions}{
Each of the engine's warnings is raised with the classes \code{quantinfer_CODE} and
\code{quantinfer_warning}, as in \code{quantinfer_few_clusters}. An error has the classes
\code{quantinfer_CODE}, then \code{quantinfer_input_error}, \code{quantinfer_service_error} or
\code{quantinfer_engine_error}, and \code{quantinfer_error}. It holds its \code{code} and the
\code{field} at fault.
}
\value{
A list of class \code{quantinfer}, which has \link[=coef.quantinfer]{the usual methods}. It holds the
fields of the engine's result, among them:
\item{estimates, tests, warnings}{Data frames. The requested test comes first.}
\item{verdict}{The answer in words, with any doubt about it.}
\item{predictions, draws}{Data frames, with \code{predict_at} and \code{keep_draws}.}
\item{labels, references}{The columns' labels, and each factor's reference level.}
\item{details, provenance}{The method's own findings, and what repeats the job.}
\item{model}{The columns of the data that the formula reads, for \code{predict}.}
}
\seealso{\code{vignette("quantinfer")}, \code{\link{qi_study}}, \code{\link{qi_batch}}}
\examples{
if (qi_has_engine()) {
  fit <- quantinfer(weight ~ Time + Diet, ChickWeight, "fit", cluster = ~Chick, quantiles = 0.5)
  print(fit)
  print(tidy(fit))
}
}
