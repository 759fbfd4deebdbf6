"""Work for side processes, in a module that they import quickly."""

import os
import time


def which_lane(context):
    return "quick" if context.quick else "heavy", os.getpid()


def spin(context):
    """Endless in the quick lane, and as careless with its interruption as a library might be."""
    try:
        while context.quick:
            pass
    except BaseException:
        raise ValueError("The file is damaged.") from None
    return "done in the heavy lane"


def wait_for(context, flag):
    while not flag.exists():
        time.sleep(0.01)


def fill(context, size, flag):
    held = b"x" * size
    wait_for(context, flag)
    return len(held)


def die(context):
    os._exit(1)
