"""The share of the linear term at which a program is just bounded; see ../added_row.py."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from quantinfer.engine.solver.portable.rows import Totals
from quantinfer.engine.solver.program import LEVEL, MARGIN


class Bound(NamedTuple):
    factor: Array  # on the linear term that the program is solved with: just short of the share
    share: Array
    ray: Array  # that opens at the share

    def lowered(self, wanted: Array, share: Array, ray: Array) -> "Bound":
        """Return the bound that a newly found ray sets, if that is `wanted`."""
        # Along a level ray every point is optimal, so the draw need not run at all.
        share = jnp.where(share > 1 - LEVEL, 1.0, share)
        lower = Bound(share * (1 - MARGIN), share, ray * (share < 1))
        return jax.tree.map(lambda new, old: jnp.where(wanted, new, old), lower, self)


def bound_by_effects(totals: Totals, linear: Array) -> Bound:
    """Return the bound set by the ray of one fixed effect, which needs no search.

    Such a ray wins a tie with any that is found later.
    """
    whole = Bound(jnp.ones(()), jnp.ones(()), jnp.zeros_like(linear))
    is_effect = np.arange(len(linear)) >= len(totals.tie_break)
    if not is_effect.any():
        return whole
    rises = jnp.where(linear > 0, totals.quantile, 1 - totals.quantile) * totals.sums
    strain = jnp.where(is_effect & (rises > 0), jnp.abs(linear) / rises, 0.0)
    ray = -jnp.sign(linear) * (np.arange(len(linear)) == strain.argmax())
    return whole.lowered(strain.max() > 1 - LEVEL, 1 / strain.max(), ray)
