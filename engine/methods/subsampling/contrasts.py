"""The restrictions' own estimates, errors, intervals and bands, by the rules for a term's."""

from dataclasses import replace

import numpy as np

from quantinfer.api_schemas.results import Estimate
from quantinfer.engine.inference.spool import Spool
from quantinfer.engine.methods.subsampling.draws import Draws
from quantinfer.engine.methods.subsampling.inputs import Inputs
from quantinfer.engine.methods.subsampling.intervals import estimates

# What is left of the terms' moves when they cancel is rounding, below this share of their size.
_CANCELLED = 1e-9


def contrast_rows(inputs: Inputs, draws: Draws) -> list[Estimate]:
    """Every draw that was kept identifies what is tested."""
    contrasts = inputs.hypothesis.contrasts(inputs.design.terms)
    matrix, _, names = contrasts
    if not names:
        return []
    moves = np.empty((len(draws.deviations), *matrix.shape[:2]))
    for span, block in draws.deviations.blocks():
        block[:, :, ~matrix.any(axis=(0, 1))] = 0.0
        own = contrasts.applied(block, span)
        sizes = np.einsum("thp,btp->bth", np.abs(matrix[span]), np.abs(block))
        moves[:, span] = np.where(np.abs(own) <= _CANCELLED * sizes, 0.0, own)
    design = replace(inputs.design, terms=names, n_reported=len(names))
    with Spool(len(moves), len(matrix), len(names)) as deviations:
        deviations.append(moves)
        as_terms = draws._replace(
            estimates=contrasts.applied(draws.estimates),
            deviations=deviations,
            identified=np.ones((len(moves), len(names)), bool),
        )
        return estimates(inputs._replace(design=design, joint=None), as_terms)[0]
