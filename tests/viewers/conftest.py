import os
import shutil
from pathlib import Path

import pytest

BROWSERS = ("chromium", "chromium-browser", "google-chrome")


@pytest.fixture(scope="module")
def browser():
    path = os.environ.get("CHROMIUM") or next(filter(None, map(shutil.which, BROWSERS)), None)
    if not path:
        pytest.skip("the page's tests need chromium, on the PATH or named by $CHROMIUM")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def visit(browser, run):
    """Write a folder's page and open it. A script's error, or any use of a network, fails."""
    context, faults = browser.new_context(viewport={"width": 1200, "height": 800}), []
    context.on("request", lambda ask: ask.url.startswith("file:") or faults.append(ask.url))
    context.on("weberror", lambda error: faults.append(error.error))

    def open_page(out="msseg-out", status=0):
        assert run("view", out, "--no-open").exit_code == status
        page = context.new_page()
        page.goto(Path(out, "index.html").resolve().as_uri())
        return page

    yield open_page
    context.close()
    assert faults == []
