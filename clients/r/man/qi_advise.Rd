\name{qi_advise}
\alias{qi_advise}
\title{Say Which Method Suits a Design}
\description{Examines the clusters, the outcome and the term under test, and gives a reason for or
against each method.}
\usage{
qi_advise(formula, data, cluster = NULL, ..., weights = NULL, subset = NULL,
          server = getOption("quantinfer.server"))
}
\arguments{
\item{formula, data, cluster, weights, subset, server}{As in \code{\link{quantinfer}}.}
\item{\dots}{\code{target}, \code{quantiles}, \code{where}, \code{time}, \code{alternative},
\code{alpha} or \code{weight_type}.}
}
\value{
A list with a \code{summary}, the \code{recommended} method and its \code{spec} (both \code{NULL} if
none is reliable), and the data frames \code{methods}, \code{estimators} and \code{warnings}.
\code{quantinfer} with no \code{method} follows this advice.
}
\examples{
if (qi_has_engine()) print(qi_advise(weight ~ Time, ChickWeight, cluster = ~Chick))
}
