"""A report's pages in headless Chromium, offline. Run it with `make test-browser`."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from stdm.runner.command import cli


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    out = tmp_path_factory.mktemp("report")
    assert cli.main(["run", "04", "06", "--profile", "smoke", "--out", str(out)]) == 0
    return out


@pytest.mark.parametrize("width", [360, 1400])
def test_the_pages_fit_the_window_and_lead_to_each_other(report, width):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-background-networking"]
        )
        page = browser.new_page(viewport={"width": width, "height": 900}, offline=True)
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        page.goto((report / "index.html").as_uri())
        for link in ("4. Drawing the states", "Next: 6."):
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            page.locator("h3, .turn").get_by_role("link", name=link).click()
        assert page.evaluate("document.documentElement.scrollWidth") <= width

        solution = page.get_by_text("Average each draw over the two zones")
        expect(solution).to_be_hidden()
        page.get_by_text("Solution 1").click()
        expect(solution).to_be_visible()
        assert requests and all(url.startswith(("file:", "data:")) for url in requests)
        browser.close()
