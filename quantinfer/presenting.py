"""Several results in one table or one figure."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from quantinfer import arguments
from quantinfer.api_schemas import results as documents
from quantinfer.reports import files
from quantinfer.reports.paper_table import paper_table
from quantinfer.reports.presentation import Presentation
from quantinfer.results import results_of, shown_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_One = documents.Result | str | PathLike[str]
Results = _One | Sequence[_One] | Mapping[str, _One]


class Table:
    """Results side by side. It prints as text, and shows itself in a notebook."""

    def __init__(self, results: Sequence[documents.Result], options: Presentation) -> None:
        self._results, self._options = results, options
        self._grid = paper_table(results, options)

    def to_latex(self) -> str:
        """Return a table whose first line names the packages that it needs."""
        return self._as("latex")

    def to_markdown(self) -> str:
        return self._as("markdown")

    def to_html(self) -> str:
        """Return a whole page."""
        return self._as("html")

    def save(self, path: str | PathLike[str]) -> None:
        """Write a .tex, .docx, .xlsx, .html, .md, .txt or .csv file."""
        files.save_together(self._results, Path(path), self._options)

    def _as(self, name: str) -> str:
        return files.together(self._results, name, self._options).decode()

    def __repr__(self) -> str:
        return self._as("text").rstrip()

    def _repr_html_(self) -> str:
        from quantinfer.reports.pages import table_view

        return table_view(self._grid, whole_page=False)


def table(results: Results, **options: Any) -> Table:
    """Set results, or the files that hold them, side by side. A dict's keys title the columns.

    The options are `terms`, `quantiles`, `labels`, `titles`, `digits`, `stars`, `uncertainty`,
    `layout`, `caption`, `latex_label` and `warnings`. A study makes a table of its cells by its
    methods, with a panel for each of `measures`.

        table([plain, adjusted], terms=["union"], stars=True).save("wages.tex")
    """
    return Table(*_gathered(results, options))


def plot(results: Results, *, ax: Any = None, **options: Any) -> "Figure":
    """Draw the estimates of several results together, with a panel for each term.

    The options are `terms`, `quantiles`, `labels` and `titles`, as in `table`.
    """
    listed, chosen = _gathered(results, options)
    return shown_figure(listed, "coefficients", chosen, ax)


def _gathered(results: Results, options: dict[str, Any]) -> tuple[list[Any], Presentation]:
    given: Any = results
    if isinstance(results, Mapping):
        given, options = list(results.values()), {"titles": list(map(str, results))} | options
    return results_of(given), Presentation.of(arguments.spec_fields(None, options))
