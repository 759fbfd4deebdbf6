"""Excel opens a CSV that has another country's delimiter as one column, and saves it so."""

import re
from itertools import chain, islice
from pathlib import Path

from quantinfer.api_schemas.datasets import ReadOptions
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.readers.assembly import Raw
from quantinfer.engine.data.readers.encoding import Utf8File
from quantinfer.engine.data.readers.layout import HEAD_ROWS, is_number
from quantinfer.engine.data.readers.text import read_text


def split_if_one_column(raw: Raw, options: ReadOptions, limits: Limits, scratch: Path) -> Raw:
    if raw.reading.format not in ("text", "excel"):
        return raw
    columns = iter(raw.columns)
    first = list(islice(columns, 2))
    raw.columns = chain((first.pop(0) for _ in range(len(first))), columns)
    if len(first) != 1:
        return raw
    name, cells = first[0].name, first[0].array
    head = [str(cell) for cell in [name, *cells[:HEAD_ROWS].to_pylist()] if cell]
    if not name or not any(all(sign in line for line in head) for sign in ",;|\t"):
        return raw
    # One name such as "Weight, kg" may stand above numbers with decimal commas.
    if all(map(is_number, head[1:])) and re.fullmatch("[^,;]*, [^,;]*", name):
        return raw
    with (scratch / "lines").open("w", encoding="utf-8") as file:
        file.writelines(f"{line or ''}\n" for line in [name, *cells.to_pylist()])
    inner = options.model_copy(update={"header_row": None, "footer_rows": None})
    split = read_text(Utf8File(scratch / "lines", "utf-8", len(cells), []), inner, limits)
    message = "Each row is one cell that holds a line of CSV text, which was split into columns."
    warnings = [*raw.warnings, Notice(code="column_split", message=message), *split.warnings]
    reading = raw.reading.model_copy(update={"delimiter": split.reading.delimiter})
    return Raw(split.columns, reading, warnings)
