"""Labels that may be one label, spelt in two ways."""

import unicodedata

import numpy as np

from quantinfer.api_schemas.results import Notice
from quantinfer.engine.data.column import Column, renumber, selected
from quantinfer.engine.data.messages import quote

# What word processors and phones put in place of the plain signs.
_PLAIN_SIGNS = str.maketrans("‘’ʼ`´“”„‐‑–—−", "'''''" + '"""' + "-----")


def similar_labels(name: str, column: Column, rows: np.ndarray) -> Notice | None:
    if column.type != "text":
        return None
    present, _ = renumber(selected(column.values, rows) + 1)
    first: dict[str, str] = {}
    for label in sorted(column.names(present[present > 0] - 1)):
        twin = first.setdefault(_folded(label), label)
        if twin != label:
            message = (
                f"Column {quote(name)} has labels that differ only in case, accents, spacing, "
                f"punctuation or leading zeros, such as {quote(twin)} and {quote(label)}. They "
                "were kept apart."
            )
            return Notice(code="similar_labels", message=message)
    return None


def _folded(label: str) -> str:
    if not label.isascii() or "`" in label:
        letters = unicodedata.normalize("NFKD", label.translate(_PLAIN_SIGNS))
        # Only the accents of Latin, Greek and Cyrillic: in other scripts a mark makes a letter.
        label = "".join(letter for letter in letters if not "\u0300" <= letter <= "\u036f")
    return " ".join(label.casefold().split()).lstrip("0").rstrip(".")
