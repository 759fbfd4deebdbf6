import pytest

from tests.service.harness import PATIENCE, running_service
from tests.service.web.browser import chromium


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with running_service(tmp_path_factory.mktemp("service")) as running:
        yield running


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture
def page(browser):
    """A page on which a script error, an alert or a request to another host fails the test."""
    faults = []

    def requested(request):
        if not request.url.startswith(("http://127.0.0.1:", "data:", "blob:")):
            faults.append(request.url)

    with browser.new_context() as context:
        context.set_default_timeout(1000 * PATIENCE)
        opened = context.new_page()
        opened.on("request", requested)
        opened.on("pageerror", faults.append)
        opened.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        opened.on(
            "console", lambda note: "Security Policy" in note.text and faults.append(note.text)
        )
        yield opened
    assert not faults
