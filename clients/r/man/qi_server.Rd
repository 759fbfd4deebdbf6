\name{qi_server}
\alias{qi_server}
\alias{qi_wait}
\alias{qi_cancel}
\title{Compute on a Server}
\description{
Pass \code{qi_server()} as a call's \code{server}, or set \code{options(quantinfer.server = )} for
all calls. No Python is then needed on this machine. An interrupt cancels the job that a call is
waiting for; one during \code{qi_wait} leaves it running.
}
\usage{
qi_server(url = Sys.getenv("QUANTINFER_URL", "http://127.0.0.1:8000"),
          key = Sys.getenv("QUANTINFER_API_KEY"), retry_seconds = 60)
qi_wait(ticket, server = NULL, progress = getOption("quantinfer.progress", interactive()))
qi_cancel(ticket, server = NULL)
}
\arguments{
\item{url}{The server's address.}
\item{key}{An API key, best kept in \file{.Renviron}. Results and tickets do not record it.}
\item{retry_seconds}{How long to repeat a request while the server is busy or restarting. That never
makes a second job.}
\item{ticket}{What a call with \code{wait = FALSE} returned. It may be saved for a later session.}
\item{server}{By default, the one for the ticket's address that \code{qi_server} last made.}
\item{progress}{Whether to show a progress bar.}
}
\value{
A server; the job's or the batch's result, which has no \code{call} or \code{model}; and the status
after cancelling, invisibly.
}
