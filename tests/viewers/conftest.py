import os
import shutil
from pathlib import Path

import pytest

BROWSERS = ("chromium", "chromium-browser", "google-chrome")
VIEWPORT = {"width": 840, "height": 500}  # small, since painting costs by the pixel


@pytest.fixture(scope="module")
def tab():
    """One tab for all of a file's tests, since each new one starts a process."""
    path = os.environ.get("CHROMIUM") or next(filter(None, map(shutil.which, BROWSERS)), None)
    if not path:
        pytest.skip("the page's tests need chromium, on the PATH or named by $CHROMIUM")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        # Without a graphics card, emulating one costs far more than plain drawing.
        flags = ["--disable-gpu", "--disable-software-rasterizer"]
        browser = playwright.chromium.launch(executable_path=path, args=flags)
        yield browser.new_page()
        browser.close()


@pytest.fixture
def visit(tab, run):
    """Write a folder's page and open it. A script's error, or any use of a network, fails."""
    errors, urls = [], []
    listeners = {
        "pageerror": lambda error: errors.append(error),
        "request": lambda request: urls.append(request.url),
    }

    def open_page(out="msseg-out"):
        assert run("view", out, "--no-open").exit_code == 0
        tab.goto(Path(out, "index.html").resolve().as_uri())
        return tab

    tab.set_viewport_size(VIEWPORT)
    for event, listener in listeners.items():
        tab.on(event, listener)
    yield open_page
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    assert errors == []
    assert [url for url in urls if not url.startswith("file:")] == []
