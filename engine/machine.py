"""How much memory this process and its children may use."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

_MEMBERSHIPS = Path("/proc/self/cgroup")
_CONTROL_GROUPS = Path("/sys/fs/cgroup")


def usable_memory() -> int:
    """The machine's bytes, or the limit of the container or systemd unit if that is lower."""
    limits = [int(psutil.virtual_memory().total)]
    for file in _limit_files():
        # A group with no limit has no such file, or the word "max" in it.
        with suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files() -> Iterator[Path]:
    """Of our control group and of each above it. A container may see its own as the root."""
    with suppress(OSError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            group = PurePosixPath(path.lstrip("/"))
            for level in (group, *group.parents):
                if not controllers:
                    yield _CONTROL_GROUPS / level / "memory.max"
                elif "memory" in controllers.split(","):
                    yield _CONTROL_GROUPS / "memory" / level / "memory.limit_in_bytes"
