import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from demo_app import serving
from tests.demo.driving import PATIENCE, Api

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture
def app(tmp_path):
    """The three devices and their hub, with the sample data."""
    with serving.together(tmp_path, 0, 0) as (address, hub), Api(address, hub) as api:
        api.settle()
        yield api
        api.check_files()


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("the browser tests need chromium on PATH")
    expect.set_options(timeout=PATIENCE * 1000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def blank_page(browser):
    """A script error, a breach of the security policy or a request elsewhere fails the test."""
    faults = []
    with browser.new_context(viewport={"width": 1360, "height": 860}) as context:
        context.set_default_timeout(PATIENCE * 1000)
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("console", lambda line: "Policy" in line.text and faults.append(line.text))
        page.on("request", lambda to: "//127.0.0.1:" in to.url or faults.append(to.url))
        yield page
    assert faults == []


@pytest.fixture
def page(blank_page, app):
    blank_page.goto(app.address)
    return blank_page
