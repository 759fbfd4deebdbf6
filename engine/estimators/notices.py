"""Warnings about some of a job's quantiles."""

from collections.abc import Sequence

import numpy as np

from quantinfer.api_schemas.results import Notice


def warn_at(
    code: str, text: str, quantiles: Sequence[float], where: np.ndarray | np.bool_
) -> list[Notice]:
    """Return a warning that names the quantiles `where` it holds, if there are any."""
    if not np.count_nonzero(where):
        return []
    listed = [
        f"{quantile:g}" for quantile, hit in zip(quantiles, np.ravel(where), strict=True) if hit
    ]
    place = f"quantile{'s' * (len(listed) > 1)} {', '.join(listed)}"
    return [Notice(code=code, message=f"At {place}, {text}")]
