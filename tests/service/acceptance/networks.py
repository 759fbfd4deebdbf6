"""Network namespaces of a test's own. They have no route out."""

import ctypes
import os
import shutil
import subprocess
from contextlib import contextmanager

from tests.requirements import require

_CLONE_NEWNET = 0x40000000
HEAD, SECOND = "10.213.0.1", "10.213.0.2"


@contextmanager
def private_network():
    """Move this thread, and all that it starts, to a network that has only loopback."""
    require(shutil.which("ip"), "iproute2")
    libc = ctypes.CDLL(None, use_errno=True)
    with open("/proc/thread-self/ns/net") as home:
        require(libc.unshare(_CLONE_NEWNET) == 0, "the right to make network namespaces (root)")
        try:
            subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
            yield
        finally:
            if libc.setns(home.fileno(), _CLONE_NEWNET):
                raise OSError(ctypes.get_errno(), "cannot return to the first network")


@contextmanager
def second_host():
    """Wire a second network to this private one. Yields the prefix of a command to run there."""
    assert os.readlink("/proc/thread-self/ns/net") != os.readlink(f"/proc/{os.getppid()}/ns/net")
    holding = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
    with subprocess.Popen(holding, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        there = ["nsenter", f"--net=/proc/{holder.pid}/ns/net"]
        for prefix, command in (
            ([], f"link add head type veth peer name second netns {holder.pid}"),
            ([], f"address add {HEAD}/30 dev head"),
            ([], "link set head up"),
            (there, f"address add {SECOND}/30 dev second"),
            (there, "link set second up"),
            (there, "link set lo up"),
        ):
            subprocess.run([*prefix, "ip", *command.split()], check=True)
        yield there
