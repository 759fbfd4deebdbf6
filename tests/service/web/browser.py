"""Headless Chromium that can reach nothing but loopback, and the steps that tests share."""

import shutil
from contextlib import contextmanager

import pandas as pd
from playwright.sync_api import expect, sync_playwright

from tests.requirements import require
from tests.service.harness import PATIENCE

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextmanager
def chromium():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    require(program, "Chromium on PATH")
    expect.set_options(timeout=1000 * PATIENCE)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=FLAGS)
        try:
            yield browser
        finally:
            browser.close()


def upload(page, data, name="data.csv"):
    content = data if isinstance(data, bytes) else pd.DataFrame(data).to_csv(index=False).encode()
    page.set_input_files("#file", {"name": name, "mimeType": "text/csv", "buffer": content})


def await_advice(page):
    expect(page.locator("#advice")).to_have_attribute("aria-busy", "false")


def describe(page, data, outcome, effect, cluster, name="data.csv"):
    upload(page, data, name)
    for control, column in (("#outcome", outcome), ("#cluster", cluster), ("#effect", effect)):
        page.select_option(control, column)
    expect(page.locator("#advice .verdict")).to_be_visible()


def run(page, button="#submit"):
    """Press a button once advice has answered the last change, and return the new job's id."""
    page.evaluate("document.activeElement.blur()")
    await_advice(page)
    page.click(button)
    page.wait_for_url("**/#jobs/*")
    return page.url.rpartition("/")[2]
