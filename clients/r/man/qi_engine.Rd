\name{qi_engine}
\alias{qi_engine}
\alias{qi_has_engine}
\alias{qi_stop_engine}
\title{The Engine on This Machine}
\description{
The engine is a Python package. To install it, with Python 3.11 or later, run
\command{python -m pip install .} in a clone of quantinfer's repository.

It starts at the first job and stays until R ends, so later jobs do not wait for it. An interrupt
ends it, as does \code{qi_stop_engine}, which frees its memory. It reads the \env{QUANTINFER_*}
variables when it starts.
}
\usage{
qi_engine()
qi_has_engine()
qi_stop_engine()
}
\details{
R uses the Python that \code{options(quantinfer.python = )} or \env{QUANTINFER_PYTHON} names. With
neither, it tries \command{quantinfer}, \command{python3}, \command{python} and \command{py} on the
\env{PATH}.
}
\value{
\code{qi_engine} gives the engine's \code{version} and its \code{python}, or an error that says how to
install it. \code{qi_has_engine} gives \code{TRUE} or \code{FALSE}.
}
\examples{
qi_has_engine()
}
