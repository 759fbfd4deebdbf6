"""A PostgreSQL server of our own, on loopback, for benchmarks and tests."""

import os
import shutil
import socket
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def programs() -> Path | None:
    """Return the folder of PostgreSQL's server programs, if they are installed."""
    debian = max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    found = shutil.which("initdb") or debian
    return Path(found).resolve().parent if found else None


class PostgreSQL:
    def __init__(self, programs: Path, folder: Path, durable: bool) -> None:
        """Unless it is `durable`, a crash of the machine could lose its commits."""
        self.programs, self.folder, self.port = programs, folder, free_port()
        self.durable = durable
        self.databases = 0
        # PostgreSQL refuses to run as root.
        self.user = "postgres" if os.geteuid() == 0 else None
        if self.user:
            shutil.chown(folder, self.user)
        self.run("initdb", "--no-sync", "--auth=trust", "--username=test", "--encoding=UTF8", "db")

    def run(self, program: str, *arguments: str) -> None:
        command = [str(self.programs / program), *arguments]
        subprocess.run(command, cwd=self.folder, user=self.user, check=True, capture_output=True)

    def start(self) -> None:
        options = f"-h 127.0.0.1 -p {self.port} -k {self.folder} -c fsync={self.durable}"
        self.run("pg_ctl", "start", "--wait", "-t", "300", "-D", "db", "-l", "log", "-o", options)

    def crash(self) -> None:
        """Stop with no checkpoint, so that the next start has to recover."""
        self.run("pg_ctl", "stop", "--wait", "-D", "db", "--mode=immediate")

    def new_database(self) -> str:
        """Create an empty database, and return its URL."""
        self.databases += 1
        name = f"test{self.databases}"
        self.run("createdb", "-h", "127.0.0.1", "-p", str(self.port), "-U", "test", name)
        return f"postgresql://test@127.0.0.1:{self.port}/{name}"


@contextmanager
def running(programs: Path, durable: bool) -> Iterator[PostgreSQL]:
    with tempfile.TemporaryDirectory(prefix="pg", dir="/tmp") as folder:
        server = PostgreSQL(programs, Path(folder), durable)
        server.start()
        try:
            yield server
        finally:
            with suppress(subprocess.CalledProcessError):
                server.crash()
