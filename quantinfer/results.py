"""Results and advice as Python sees them: the API's documents, with ways to show them."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from pydantic import ValidationError

from quantinfer.api_schemas import advice, results
from quantinfer.api_schemas.errors import InputError
from quantinfer.reports import advice_tables, files, formats, reading, verdict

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
        return Summary(formats.to_text(self, table, terms).rstrip())

    def to_frame(self, table: str | None = None) -> "pd.DataFrame":
        """Return `estimates`, `tests`, or a list of records in `details`, as a pandas frame."""
        import pandas as pd

        frame = pd.DataFrame(reading.table_of_records(self, table))
        # A column that the method leaves undefined is still a column of numbers.
        empty = [name for name in frame if name not in _WORDS and frame[name].isna().all()]
        return frame.astype(dict.fromkeys(empty, float))

    def to_markdown(self, table: str | None = None, terms: Sequence[str] | None = None) -> str:
        return formats.to_markdown(self, table, terms)

    def to_latex(self, table: str | None = None, terms: Sequence[str] | None = None) -> str:
        """Return tables that need the booktabs package."""
        return formats.to_latex(self, table, terms)

    def to_html(self) -> str:
        """Return the self-contained report."""
        return files.as_text(self, "html")

    def plot(self, figure: str | None = None, terms: Sequence[str] | None = None) -> "Figure":
        """Draw `coefficients`, `clusters` or `distribution`; for a study, `power` or `size`."""
        from matplotlib import pyplot

        from quantinfer.reports.figures import draw

        drawn = draw(self, figure, terms, pyplot.figure)
        if "inline" in pyplot.get_backend():
            # A notebook shows the returned figure, and would show an open one a second time.
            pyplot.close(drawn)
        return drawn

    def save(
        self,
        path: str | PathLike[str],
        *,
        table: str | None = None,
        figure: str | None = None,
        terms: Sequence[str] | None = None,
    ) -> None:
        """Write a .png, .svg or .pdf figure, .tex, .md, .csv or .txt tables, .html or .json."""
        files.save(self, Path(path), table, figure, terms)

    def __str__(self) -> str:
        return str(self.summary())

    def __repr__(self) -> str:
        return f"<Result of {self.method}: {self.verdict}>"

    def _repr_html_(self) -> str:
        from quantinfer.reports.pages import notebook_view

        return notebook_view(self)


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
