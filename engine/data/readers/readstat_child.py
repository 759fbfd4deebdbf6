"""The program that runs pyreadstat for `readstat_process`, which starts it by its path.

It answers pickled requests until its input ends, and imports nothing of ours.
"""

import os
import pickle
import signal
import sys
from contextlib import suppress
from typing import Any

import numpy as np
import pyreadstat


def answer(function: str, path: str, settings: dict[str, Any]) -> Any:
    """Return the columns and the metadata that a function of pyreadstat reads, or its error."""
    try:
        with open(path, "rb") as file:
            values, meta = getattr(pyreadstat, function)(file, output_format="dict", **settings)
        for name, stored in meta.readstat_variable_types.items():
            if stored != "string" and name in values:
                values[name] = np.array(values[name], dtype=float)
    except Exception as error:
        if isinstance(error, pyreadstat.ReadstatError) and "convert string" in str(error):
            return UnicodeError(str(error))
        # The parent has not imported pyreadstat's own kinds of error.
        return error if type(error).__module__ == "builtins" else ValueError(str(error))
    return values, vars(meta)


def serve() -> None:
    """Reply on what was standard output, to which the library can then print nothing."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with os.fdopen(os.dup(1), "wb") as replies, suppress(EOFError):
        os.dup2(2, 1)
        while True:
            pickle.dump(answer(*pickle.load(sys.stdin.buffer)), replies)
            replies.flush()


if __name__ == "__main__":
    serve()
