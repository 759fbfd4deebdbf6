"""A sample's rows, split by the values of the columns in `subgroups`."""

from collections.abc import Sequence

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.engine.formula.sample import Sample

# More than this means a column of ids or measurements, and no adjusted test could reject.
_MOST_SUBGROUPS = 1000


def subgroup_fields(columns: Sequence[str] | None) -> dict[str, str]:
    """Map the fields under which a sample holds the columns' labels to the columns."""
    return {f"subgroups.{at}": column for at, column in enumerate(columns or ())}


def subgroups_of(columns: Sequence[str], sample: Sample) -> list[tuple[str, np.ndarray]]:
    """List each combination of the columns' values: its name, and its positions in the sample."""
    labels = [sample.labels[field] for field in subgroup_fields(columns)]
    order = np.lexsort([each.codes for each in reversed(labels)])
    changes = np.diff([each.codes[order] for each in labels], axis=1).any(axis=0)
    if (count := np.count_nonzero(changes) + 1) > _MOST_SUBGROUPS:
        message = (
            f"These columns make {count:,} subgroups, and at most {_MOST_SUBGROUPS:,} can be "
            "tested. Use columns with few values, or group a numeric one into ranges first."
        )
        raise InputError("too_many_subgroups", message, "subgroups")
    found = [
        (
            ", ".join(
                f"{column}={each.names[each.codes[rows[0]]]}"
                for column, each in zip(columns, labels, strict=True)
            ),
            rows,
        )
        for rows in np.split(order, np.flatnonzero(changes) + 1)
    ]
    if len(dict(found)) < len(found):
        message = "Two subgroups would have one name. Take the commas out of the columns' values."
        raise InputError("invalid_spec", message, "subgroups")
    return found
