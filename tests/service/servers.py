"""A real PostgreSQL and an S3 server of a test's own, on loopback."""

import os
import subprocess
import sys
from contextlib import contextmanager, suppress

import httpx

from benchmarks import postgresql
from tests.requirements import require
from tests.service.harness import until


def running_postgresql():
    programs = postgresql.programs()
    require(programs, "PostgreSQL's server programs")
    # Only the process is ever crashed, not the machine, so nothing needs to reach the disk.
    return postgresql.running(programs, durable=False)


@contextmanager
def running_s3():
    """Yield the environment in which s3://bucket is a bucket on a local server."""
    port = postgresql.free_port()
    url = f"http://127.0.0.1:{port}"
    # With keys given and the metadata service off, the client looks nowhere else for either.
    environment = {
        "AWS_ENDPOINT_URL": url,
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "AWS_MAX_ATTEMPTS": "1",
        "NO_PROXY": "*",
        "no_proxy": "*",
    }

    def bucket_made():
        with suppress(httpx.TransportError):
            return httpx.put(f"{url}/bucket", timeout=60, trust_env=False).is_success

    with subprocess.Popen(
        [sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", str(port)],
        env=os.environ | environment,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    ) as server:
        try:
            until(bucket_made, "the S3 server")
            yield environment
        finally:
            server.kill()
