"""The ways to match treated with control clusters: Hagemann (2023), equations (3.5) and (3.6)."""

import itertools
import math

import numpy as np

from quantinfer.engine.inference.randomness import uniforms


def count_matchings(n_treated: int, n_control: int) -> int:
    return math.perm(max(n_treated, n_control), min(n_treated, n_control))


def choose_matchings(n_treated: int, n_control: int, most: int, seed: int) -> np.ndarray:
    """List all matchings if there are at most `most`; else draw that many without replacement.

    A row holds the pairs of one matching, each as treated * n_control + control.
    """
    few, many = sorted((n_treated, n_control))
    if count_matchings(n_treated, n_control) <= most:
        partners = np.array(list(itertools.permutations(range(many), few)))
    else:
        distinct: dict[bytes, np.ndarray] = {}
        batch, drawn = max(1, min(most, 2**20 // many)), 0
        while len(distinct) < most:
            keys = uniforms(seed, "matchings", drawn, drawn + batch, many)
            for row in np.argsort(keys, axis=1)[:, :few].copy():
                distinct.setdefault(row.tobytes(), row)
            drawn += batch
        partners = np.array(list(distinct.values())[:most])
    if n_treated <= n_control:
        return np.arange(few) * n_control + partners
    return partners * n_control + np.arange(few)
