"""Results and advice as Python sees them: the API's documents, with ways to show them."""

from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, cast

from pydantic import PrivateAttr, ValidationError

from quantinfer import arguments
from quantinfer.api_schemas import advice, results
from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.specs import SPECS
from quantinfer.reports import advice_tables, families, files, formats, reading, stata, verdict
from quantinfer.reports.presentation import Presentation

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa
    from matplotlib.figure import Figure


# The tables that are kept beside a result and not in its JSON, with the columns that order them.
KEPT_TABLES = {"replications": ("replication", "cell"), "draws": ("draw",)}
PARQUET = ".parquet"


class Summary(str):
    """Text that a prompt or a notebook shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


class Result(results.Result):
    """The answer of a job: `estimates`, `tests`, `warnings`, `details` and `provenance`.

    Wherever a method takes `terms`, the default is the target. `table` picks one table by name.
    """

    _kept: "pa.Table | None" = PrivateAttr(None)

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
        """Return `estimates`, `tests`, `predictions` or records in `details`, as a pandas frame.

        With `keep_replications` or `keep_draws` in the spec, also `replications` or `draws`.
        """
        import pandas as pd

        if table in KEPT_TABLES:
            return self._required(table).to_pandas()
        frame = pd.DataFrame(reading.table_of_records(self, table))
        # A column that the method leaves undefined is still a column of numbers.
        empty = [name for name in frame if name not in _WORDS and frame[name].isna().all()]
        return frame.astype(dict.fromkeys(empty, float))

    def member(self, outcome: str | None = None, subgroup: str | None = None) -> Self:
        """Return one outcome's result in one subgroup, such as "region=north", with all its tables
        and figures. Its first p-value is adjusted. A name may be left out if there is only one.
        """
        names = ([] if name is None else [name] for name in (outcome, subgroup))
        member, *others = families.chosen_members(self, *names)
        if others:
            message = f"{len(others) + 1:,} members fit. Name the `outcome` and the `subgroup`."
            raise InputError("unknown_member", message, "outcome")
        if member.error is not None:
            raise InputError(member.error.code, member.error.message)
        return cast(Self, families.member_results(self, [member])[0])

    def keep(self, table: "pa.Table") -> None:
        """Attach the job's replications or draws."""
        self._kept = in_order(table)

    def kept_table(self) -> "pa.Table | None":
        """Return the job's replications or draws as an Arrow table, if they are attached."""
        return self._kept

    def _required(self, name: str) -> "pa.Table":
        if name != kept_name(self.method):
            raise reading.unknown("table", name, list(reading.records(self)))
        if self._kept is None:
            message = (
                f"This result does not hold its {name}. Run the job with keep_{name} set to true. "
                "A saved JSON file never holds them: save them as .parquet or .csv beside it."
            )
            raise InputError("not_kept", message, "table")
        return self._kept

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
        """Draw `coefficients`, `predictions`, `clusters`, `distribution`, or a study's figures.

        Those are `power`, `size_adjusted_power`, `size`, `p_values` and `size_power`.

        `ax` is your own axes, or one for each panel. The options of `coefficients` are `labels`,
        `quantiles` and `least_squares`, and with several members `outcomes` and `subgroups`.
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
        """Write a figure, tables, the report or JSON, in the format that the suffix names.

        A .parquet file holds one tidy table: by default the replications or draws, if kept.
        """
        path = Path(path)
        if path.suffix.lower() == PARQUET:
            import pyarrow.parquet as pq

            pq.write_table(self._tidy(table), path)
        elif table in KEPT_TABLES and files.format_of(path) == "csv":
            path.write_bytes(self.kept_csv(table).encode())
        elif table in KEPT_TABLES and files.format_of(path) == "dta":
            path.write_bytes(stata.dataset(self._required(table).to_pylist(), table))
        else:
            files.save(self, path, table, figure, Presentation.of({"terms": terms}))

    def kept_csv(self, table: str) -> str:
        return formats.tidy_csv(self._required(table).to_pylist())

    def _tidy(self, table: str | None) -> "pa.Table":
        import pyarrow as pa

        if table is None and self._kept is not None:
            return self._kept
        if table in KEPT_TABLES:
            return self._required(table)
        frame = self.to_frame(table)
        mixed = [k for k in frame if len(set(map(type, frame[k].dropna()))) > 1]
        return pa.Table.from_pandas(frame.astype(dict.fromkeys(mixed, str)), preserve_index=False)

    def __str__(self) -> str:
        return str(self.summary())

    def __repr__(self) -> str:
        return f"<Result of {self.method}: {self.verdict}>"

    def _repr_html_(self) -> str:
        from quantinfer.reports.pages import notebook_view

        return notebook_view(self)


def kept_name(method: str) -> str | None:
    """Name the table that a method can keep beside its result. Its spec has the field keep_NAME."""
    fields = SPECS[method].model_fields
    return next((name for name in KEPT_TABLES if f"keep_{name}" in fields), None)


def in_order(table: "pa.Table") -> "pa.Table":
    """Sort a kept table, so that its rows do not depend on how the job was cut into chunks."""
    names = next(keys for keys in KEPT_TABLES.values() if keys[0] in table.column_names)
    return table.sort_by([(name, "ascending") for name in names])


def results_of(given: Any) -> list[results.Result]:
    """Take a result or the path of its JSON file, or several of either."""
    kinds = results.Result | str | PathLike
    listed = (
        list(given) if isinstance(given, Iterable) and not isinstance(given, kinds) else [given]
    )
    if not listed or not all(isinstance(each, kinds) for each in listed):
        message = "Give a list of results, or of the JSON files that hold them."
        raise InputError("invalid_result", message, "results")
    return [
        each if isinstance(each, results.Result) else Result.load(arguments.existing_file(each))
        for each in listed
    ]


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


_WORDS = ("term", "outcome", "subgroup", "control")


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
