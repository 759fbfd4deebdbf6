\name{qi_save}
\alias{qi_save}
\title{Write a Result as a Table, a Figure or a Report}
\description{Writes the file that the engine's command line would.}
\usage{
qi_save(x, file, table = NULL, figure = NULL, terms = NULL, server = home_of(x))
}
\arguments{
\item{x}{A result of \code{\link{quantinfer}} or \code{\link{qi_study}}.}
\item{file}{Its suffix names the format: tables as \file{.tex}, \file{.docx}, \file{.xlsx},
\file{.md}, \file{.txt}, \file{.csv} or \file{.dta}; a figure as \file{.png}, \file{.svg} or
\file{.pdf}; the report as \file{.html}; or the whole result as \file{.json}.}
\item{table, figure}{One by name, such as the table \code{"paper"} or the figure \code{"clusters"}.}
\item{terms}{Terms to show in place of the one under test.}
\item{server}{As in \code{\link{predict.quantinfer}}.}
}
\value{\code{file}, invisibly.}
