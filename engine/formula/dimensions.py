"""The one or two dimensions of a job's clusters: `firm`, or `firm + year`."""

from collections.abc import Mapping

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.limits import Limits
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.base import ModelSpec
from quantinfer.engine.data.column import Labels
from quantinfer.engine.data.messages import quote
from quantinfer.engine.data.table import Table
from quantinfer.engine.formula.expression import refuse
from quantinfer.engine.formula.roles import is_expression
from quantinfer.engine.formula.tokens import Token, split, tokenize


def dimension_names(spec: ModelSpec, table: Table, limits: Limits) -> list[str]:
    """Split `cluster` into its zero, one or two dimensions. b + a gives the same as a + b."""
    text = spec.cluster
    if text is None:
        return []
    if not is_expression(text, table):
        return [text]
    limits.enforce("max_formula_length", len(text), "`cluster` has {} characters", "cluster")
    pieces = split(tokenize(text, "cluster"), "+")
    if len(pieces) == 1:
        return [text]
    if len(pieces) > 2 or not all(pieces):
        refuse("cluster", "`cluster` takes one dimension, or two joined by +, as in firm + year.")
    if reason := spec.why_one_way:
        message = (
            f"{quote(text)} asks for two-way clustering, and {reason}. For a cluster of each "
            "combination, write a:b."
        )
        raise InputError("two_way_unsupported", message, "cluster")
    return sorted(set(map(_spelt, pieces)))


def arranged(found: Mapping[str, Labels]) -> tuple[dict[str, Labels], list[Notice]]:
    """Order two dimensions of clusters, fewer first. If one nests in the other, keep
    the coarser.
    """
    ordered = dict(sorted(found.items(), key=lambda item: len(item[1].names)))
    if len(ordered) < 2:
        return ordered, []
    (coarse, outer), (fine, inner) = ordered.items()
    if len(outer.names) > 1 and not is_nested(inner.codes, outer.codes):
        return ordered, []
    message = (
        f"Each cluster of {quote(fine)} lies within one of {quote(coarse)}, so the rows are "
        f"clustered by {quote(coarse)} alone, which allows for both."
    )
    return {coarse: outer}, [Notice(code="nested_clusters", message=message)]


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether each group of `inner` lies within one group of `outer`. Both are codes by row."""
    within = np.empty(inner.max() + 1, dtype=outer.dtype)
    within[inner] = outer
    return bool((within[inner] == outer).all())


def _spelt(tokens: list[Token]) -> str:
    """Write tokens back as text."""
    if len(tokens) == 1:
        return tokens[0].text
    return " ".join(f"`{text}`" if kind == "quoted" else text for kind, text in tokens)
