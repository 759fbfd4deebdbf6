"""The stratum of each unit that is resampled or permuted."""

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.engine.data.messages import quote
from quantinfer.engine.formula import Design


def unit_strata(design: Design, units: np.ndarray) -> np.ndarray:
    """Return a code for each unit, given the unit of each row. Without strata all are 0."""
    strata = np.zeros(units.max() + 1, dtype=np.intp)
    if "strata" not in design.labels:
        return strata
    codes = design.labels["strata"].codes
    strata[units] = codes
    split = units[strata[units] != codes]
    if design.clusters is not None and split.size:
        message = (
            f"Cluster {quote(design.clusters.names[split[0]])} has rows in more than one stratum, "
            "but a cluster is drawn whole. Use strata that are the same throughout each cluster."
        )
        raise InputError("cluster_spans_strata", message, "strata")
    return strata
