"""Results and advice as Python sees them: the API's documents, with ways to show them."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from pydantic import ValidationError

from quantinfer import arguments
from quantinfer.api_schemas import advice, results
from quantinfer.api_schemas.errors import InputError
from quantinfer.reports import advice_tables, files, reading, verdict
from quantinfer.reports.presentation import Presentation

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Summary(str):
    """Text that a prompt or a notebook shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


class Result(results.Result):
    """The answer of a job: `estimates`, `tests`, `warnings`, `details` and `provenance`.

    Wherever a method takes `terms`, the default is the target. `table` picks one table by name.
    """

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a result that was saved as JSON."""
        try:
            return cls.model_validate_json(Path(path).read_bytes())
        except ValidationError:
            message = f"{path} does not hold a result. Give a file that was saved as JSON."
            raise InputError("invalid_result", message) from None

    @property
    def verdict(self) -> str:
        """The answer in words, with any doubt about it."""
        return verdict.verdict(self)

    def summary(self, table: str | None = None, terms: Sequence[str] | None = None) -> Summary:
        """Return the tables, the warnings and the verdict as plain text."""
        return Summary(files.as_text(self, "text", table, terms).rstrip())

    def to_frame(self, table: str | None = None) -> "pd.DataFrame":
        """Return `estimates`, `tests`, `predictions` or records in `details`, as a pandas frame."""
        import pandas as pd

        frame = pd.DataFrame(reading.table_of_records(self, table))
        # A column that the method leaves undefined is still a column of numbers.
        empty = [name for name in frame if name not in _WORDS and frame[name].isna().all()]
        return frame.astype(dict.fromkeys(empty, float))

    def predict(
        self, data: Any, *, rearrange: bool = True, read_options: arguments.Fields | None = None
    ) -> "pd.DataFrame":
        """Return the fitted quantiles of new rows: a row for each, and a column for each quantile.

        `data` is a frame, a dict of columns or a path. A row that lacks a regressor gets NaN.
        Quantiles that cross are sorted, unless `rearrange` is false.
        """
        import pandas as pd

        from quantinfer.api_schemas.limits import current_limits
        from quantinfer.engine.formula import fitted

        limits = current_limits()
        table = arguments.as_table(data, arguments.read_options(read_options), limits)
        values = fitted.predict(self, table, limits)
        values = fitted.rearranged(values, self.quantiles) if rearrange else values
        aligned = isinstance(data, pd.DataFrame) and len(data) == len(values)
        columns = pd.Index(self.quantiles, name="quantile")
        return pd.DataFrame(values, data.index if aligned else None, columns)

    def to_markdown(self, table: str | None = None, terms: Sequence[str] | None = None) -> str:
        return files.as_text(self, "markdown", table, terms)

    def to_latex(self, table: str | None = None, terms: Sequence[str] | None = None) -> str:
        """Return tables that need the booktabs package."""
        return files.as_text(self, "latex", table, terms)

    def to_html(self) -> str:
        """Return the self-contained report."""
        return files.as_text(self, "html")

    def plot(
        self,
        figure: str | None = None,
        terms: Sequence[str] | None = None,
        *,
        ax: Any = None,
        **options: Any,
    ) -> "Figure":
        """Draw `coefficients`, `predictions`, `clusters`, `distribution`, `power` or `size`.

        `ax` is your own axes, or one for each panel. The options of `coefficients` are `labels`,
        `quantiles` and `least_squares`.
        """
        chosen = Presentation.of(arguments.spec_fields(None, options | {"terms": terms}))
        return shown_figure([self], figure, chosen, ax)

    def save(
        self,
        path: str | PathLike[str],
        *,
        table: str | None = None,
        figure: str | None = None,
        terms: Sequence[str] | None = None,
    ) -> None:
        """Write a figure, tables, the report or JSON, in the format that the suffix names."""
        files.save(self, Path(path), table, figure, Presentation.of({"terms": terms}))

    def __str__(self) -> str:
        return str(self.summary())

    def __repr__(self) -> str:
        return f"<Result of {self.method}: {self.verdict}>"

    def _repr_html_(self) -> str:
        from quantinfer.reports.pages import notebook_view

        return notebook_view(self)


def shown_figure(
    drawn: Sequence[results.Result], kind: str | None, options: Presentation, ax: Any
) -> "Figure":
    import numpy as np
    from matplotlib.axes import Axes

    from quantinfer.reports.canvas import Sheet
    from quantinfer.reports.figures import draw

    if ax is not None:
        given = list(np.ravel(ax))
        if not given or not all(isinstance(axes, Axes) for axes in given):
            raise InputError("invalid_option", "ax is a matplotlib Axes, or several.", "ax")
        return draw(drawn, kind, options, lambda: Sheet(given[0].get_figure(root=True), given))
    from matplotlib import pyplot

    figure = draw(drawn, kind, options, lambda: Sheet(pyplot.figure()))
    if "inline" in pyplot.get_backend():
        # A notebook shows the returned figure, and would show an open one a second time.
        pyplot.close(figure)
    return figure


_WORDS = ("term", "subgroup", "control")


class Advice(advice.Advice):
    """Which method suits a design, and why."""

    @property
    def spec(self) -> dict[str, Any]:
        """The recommended job, for `run` or `Client.submit`."""
        if self.recommended is None:
            raise InputError("no_recommendation", self.summary)
        if self.methods[0].spec is None:
            raise InputError("no_formula", "Give `advise` a formula to get a spec.", "formula")
        return self.methods[0].spec

    def __repr__(self) -> str:
        return advice_tables.to_text(self).rstrip()

    __str__ = __repr__

    def _repr_html_(self) -> str:
        from quantinfer.reports.pages import advice_view

        return advice_view(self, styled=True)
