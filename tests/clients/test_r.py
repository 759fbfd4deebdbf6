"""The R package, built and checked as R's users would. Its own tests are in clients/r/tests."""

import os
import re
import shutil
import subprocess
import sys
import threading
import tomllib
from collections import Counter
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

from tests.requirements import ROOT, require_r_packages
from tests.service.harness import running_service

PACKAGE = ROOT / "clients" / "r"


def described(field):
    text = (PACKAGE / "DESCRIPTION").read_text()
    return re.search(rf"^{field}: (.*(?:\n .*)*)", text, re.MULTILINE)[1]


def r_cmd(*arguments, folder, variables):
    command = ["R", "CMD", *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def without_repositories(folder):
    """Return variables under which R looks for packages in an empty folder, and not on CRAN."""
    (folder / "src" / "contrib").mkdir(parents=True)
    (folder / "src" / "contrib" / "PACKAGES").touch()
    (folder / "profile").write_text(f'options(repos = c(CRAN = "{folder.as_uri()}"))\n')
    return {"R_PROFILE_USER": str(folder / "profile"), "_R_CHECK_CRAN_INCOMING_": "false"}


@contextmanager
def busy_server():
    """Yield the address of a stand-in that is busy twice for each path, and then only cancels."""
    requests = Counter()

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            requests[self.path] += 1
            if requests[self.path] <= 2:
                self.send_error(503)
            elif self.path.endswith("/cancel"):
                self.send_response(200)
                self.end_headers()
                self.wfile.write(b'{"status": "cancelled"}')

        do_GET = do_POST = answer

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def test_the_package_has_the_engine_s_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert described("Version") == project["version"]


def test_the_vignette_runs_and_the_package_passes_its_check(tmp_path):
    listed = re.sub(r"\(.*?\)", "", f"{described('Imports')},{described('Suggests')}")
    require_r_packages(*(name.strip() for name in listed.split(",")))
    shutil.copytree(PACKAGE, tmp_path / "source")
    variables = os.environ | without_repositories(tmp_path / "repository")
    variables |= {"QUANTINFER_PYTHON": sys.executable, "PYTHONPATH": str(ROOT), "LC_ALL": "C.UTF-8"}
    variables |= {"_R_CHECK_TESTS_NLINES_": "0", "R_ENABLE_JIT": "0"}

    # The build runs the vignette, and stops at any error in it.
    r_cmd("build", "source", folder=tmp_path, variables=variables)
    [archive] = tmp_path.glob("quantinfer_*.tar.gz")
    with (
        running_service(tmp_path / "service") as service,
        running_service(tmp_path / "idle", workers=0) as idle,
        busy_server() as busy,
    ):
        variables |= {
            "QUANTINFER_TEST_URL": service.url,
            "QUANTINFER_TEST_KEY": service.store.keys.create("tester"),
            "QUANTINFER_TEST_IDLE_URL": idle.url,
            "QUANTINFER_TEST_BUSY_URL": busy,
        }
        options = ["--no-manual", "--no-vignettes", "--install-args=--no-byte-compile"]
        log = r_cmd("check", *options, archive, folder=tmp_path, variables=variables)

    checked = tmp_path / "quantinfer.Rcheck"
    assert "Status: OK" in log, log
    tally = (checked / "tests" / "testthat.Rout").read_text()
    assert re.search(r"FAIL 0 \| WARN 0 \| SKIP 0 \| PASS [1-9]", tally), tally
    vignette = (checked / "quantinfer" / "doc" / "quantinfer.html").read_text()
    assert "Advice chose wild_bootstrap" in vignette
    assert vignette.count('src="data:image/png') == 2
