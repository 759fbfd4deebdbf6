"""The form of the ids of jobs and datasets."""

import re

PATTERN = "^[0-9a-f]{32,64}$"


def is_id(text: str) -> bool:
    """Anything else names nothing, and might be text that a database cannot hold."""
    return re.fullmatch(PATTERN, text) is not None
