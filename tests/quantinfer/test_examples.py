"""Runs the examples in the docs and the help. A `text` block is part of the output before it."""

import io
import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path

import pandas as pd
import pytest
from markdown_it import MarkdownIt

import quantinfer
from quantinfer.api_schemas.specs import SPECS, parse_spec
from quantinfer.transport import DEFAULT_URL
from tests.requirements import ROOT, require, require_r_packages, run_r
from tests.service.harness import running_service

PAGES = [
    "README.md",
    "docs/start/tutorial.md",
    "docs/reference/python.md",
    "docs/how-to/tables.md",
    "docs/how-to/contrasts.md",
    "docs/reference/command-line.md",
    "docs/start/choosing-a-method.md",
    "docs/start/choosing-an-estimator.md",
    "docs/start/coming-from.md",
    "docs/how-to/curl.md",
    "docs/how-to/r.md",
    "docs/how-to/stata.md",
    "docs/reference/http-api.md",
    "docs/how-to/predictions.md",
    "docs/how-to/conditional-quantiles.md",
    "docs/how-to/wages.md",
    "docs/how-to/wage-gap.md",
    "docs/how-to/state-panel.md",
    "docs/how-to/event-study.md",
    "docs/how-to/latency.md",
    "docs/how-to/own-simulation.md",
    "docs/how-to/slurm.md",
    "docs/reference/own-processes.md",
    "docs/reference/families.md",
]
ALL_PAGES = [
    ROOT / "README.md",
    ROOT / "CHANGELOG.md",
    *ROOT.glob("docs/**/*.md"),
    *ROOT.glob("examples/**/*.md"),
]
# Setting up and serving have tests of their own.
NOT_RUN = re.compile(r"^(make|pip|python3? -m venv|quantinfer serve|docker)\b", re.MULTILINE)


def blocks(page):
    tokens = MarkdownIt().parse(page.read_text())
    return [(token.info, token.content) for token in tokens if token.type == "fence"]


@pytest.fixture(autouse=True)
def _checkout(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


class Session:
    """Runs a page's blocks in order, with the variables that earlier ones set."""

    def __init__(self, cli):
        self.cli, self.names = cli, {}

    def python(self, source):
        with redirect_stdout(io.StringIO()) as printed:
            exec(source, self.names)
        return printed.getvalue()

    def r(self, source):
        if "haven::" in source:
            require_r_packages("haven")
        if "library(quantinfer)" in source:
            if not Path("library").exists():
                require_r_packages("curl", "generics", "processx")
                Path("library").mkdir()
                install = [
                    "R",
                    "CMD",
                    "INSTALL",
                    "--no-byte-compile",
                    "--no-docs",
                    "--library=library",
                ]
                subprocess.run([*install, ROOT / "clients/r"], check=True, capture_output=True)
            source = f'.libPaths(c("library", .libPaths()))\n{source}'
        return run_r(source)

    def sh(self, source):
        if NOT_RUN.search(source):
            return ""
        if re.fullmatch(r"quantinfer (\\\n|[^\n$|>*])*\n", source):
            # In this process, which has JAX loaded already.
            done = self.cli(source.removeprefix("quantinfer "))
            assert done.code == 0, done.err
            return done.out
        for program in {"curl", "jq"} & set(re.findall(r"\w+", source)):
            require(shutil.which(program), program)
        Path("variables").touch()
        script = f"set -ae -o pipefail\n. ./variables\n{source}\nexport -p > variables"
        done = subprocess.run(["bash", "-c", script], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout


@pytest.mark.parametrize("page", PAGES)
def test_a_page_s_examples_run_and_print_what_it_shows(page, cli, service, monkeypatch):
    run_page(page, cli, service, monkeypatch)


def test_the_page_for_platforms_runs_on_a_service_of_its_own(cli, tmp_path, monkeypatch):
    """It makes keys, after which a service refuses the other pages."""
    with running_service(tmp_path / "service") as service:
        monkeypatch.setenv("QUANTINFER_DATA_DIR", str(service.settings.data_dir))
        run_page("docs/how-to/platform.md", cli, service, monkeypatch)
    assert {"acme.html", "effects.parquet"} <= {path.name for path in tmp_path.iterdir()}


def run_page(page, cli, service, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    for name, value in (("QUANTINFER_URL", service.url), ("no_proxy", "127.0.0.1")):
        monkeypatch.setenv(name, value)
    session, printed = Session(cli), None
    for language, source in blocks(ROOT / page):
        if language == "text":
            lines = [line.rstrip() for line in printed.splitlines()]
            assert [line for line in source.splitlines() if line and line not in lines] == [], (
                printed
            )
        elif language in ("sh", "python", "r"):
            printed = getattr(session, language)(source.replace(DEFAULT_URL, service.url))
    assert printed is not None


@pytest.mark.parametrize("method", SPECS)
def test_the_example_in_each_method_s_help_runs(cli, method):
    example = cli(f"run --method {method} --help").out.partition("Example:")[2]
    done = cli(example.strip().removeprefix("quantinfer ") + " --json")
    assert done.code == 0, done.err
    assert json.loads(done.out)["method"] == method


def test_every_spec_in_the_docs_is_valid():
    sources = [source for page in ALL_PAGES for kind, source in blocks(page) if kind == "json"]
    specs = [json.loads(source) for source in sources if source.startswith('{"method"')]
    assert {parse_spec(spec).method for spec in specs} == set(SPECS)


def test_every_spec_in_the_docs_runs_on_the_example_data():
    subprocess.run([sys.executable, "examples/make_data.py"], check=True)
    frames = [pd.read_csv(path) for path in sorted(Path().rglob("*.csv"))]
    sources = [source for page in ALL_PAGES for kind, source in blocks(page) if kind == "json"]
    # The Pennsylvania experiment is a replication, whose page names its data.
    specs = [json.loads(s) for s in sources if s.startswith('{"method"') and "inuidur1" not in s]
    for spec in specs:
        model = spec["methods"][0] if "methods" in spec else spec
        outcome = re.findall(r"(\w+)\)? ~", model.get("formula", ""))
        named = {*outcome[:1], *re.findall(r"\w+", model.get("cluster") or "")}
        data = next((frame for frame in frames if outcome and named <= set(frame)), None)
        fields = SPECS[spec["method"]].model_fields
        quick = {name: n for name, n in (("draws", 39), ("replications", 2)) if name in fields}
        assert quantinfer.run(data, spec | quick, progress=False).method == spec["method"]


def test_links_between_pages_lead_somewhere():
    broken = []
    for page in ALL_PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert not broken


def test_the_manual_s_index_lists_every_page():
    docs = ROOT / "docs"
    listed = set(re.findall(r"\]\(([^)#]+)", (docs / "README.md").read_text()))
    pages = {page.relative_to(docs).as_posix() for page in docs.rglob("*.md")}
    assert pages - listed == {"README.md"}


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_extract_is_what_its_script_makes():
    require_r_packages("AER")
    Path("examples/star.csv").unlink()
    run_r('source("examples/make_star.R")')
    assert Path("examples/star.csv").read_bytes() == (ROOT / "examples/star.csv").read_bytes()
