"""A report's pages in headless Chromium, offline. Run it with `make test-browser`."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from stdm.runner.command import cli


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    out = tmp_path_factory.mktemp("report")
    assert cli.main(["run", "04", "06", "08", "--profile", "smoke", "--out", str(out)]) == 0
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
            page.locator("h4, .turn").get_by_role("link", name=link).click()
        assert page.evaluate("document.documentElement.scrollWidth") <= width

        solution = page.get_by_text("Average each draw over the two zones")
        expect(solution).to_be_hidden()
        page.get_by_text("Solution 1").click()
        expect(solution).to_be_visible()
        assert requests and all(url.startswith(("file:", "data:")) for url in requests)
        browser.close()


@pytest.mark.parametrize("scripts", [True, False])
def test_the_slider_of_priors(report, tmp_path, scripts):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(offline=True, java_script_enabled=scripts)
        page.goto((report / "notebooks/08_prior_playground.html").as_uri())
        frames, captions = page.locator("img[data-frame]:visible"), page.locator("em:visible")
        expect(frames).to_have_count(1 if scripts else 5)
        expect(page.get_by_role("slider")).to_have_count(int(scripts))
        if scripts:
            page.get_by_role("slider").press("End")
            expect(frames).to_have_attribute("data-frame", "Learned")
            expect(captions.filter(has_text="Its log score")).to_contain_text("'Learned'")
            page.locator(".slider").evaluate("element => element.scrollIntoView()")
            page.screenshot(path=tmp_path / "slider.png")
        browser.close()
    assert (report / "summary/08_prior_playground.md").read_text().count("/maps_") == 5


def test_on_a_phone_figures_enlarge_and_wide_equations_say_that_they_scroll(report):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        size = {"width": 390, "height": 800}
        page = browser.new_page(viewport=size, offline=True, java_script_enabled=True)
        page.goto((report / "notebooks/04_ffbs_and_gibbs.html").as_uri())
        page.wait_for_timeout(300)
        equations = page.locator(".math:visible").evaluate_all(
            "all => all.map(e => [e.scrollWidth > e.clientWidth, "
            "parseFloat(getComputedStyle(e, '::after').fontSize) > 0])"
        )
        assert {tuple(pair) for pair in equations} == {(True, True), (False, False)}

        figure = page.locator(".zoom img").first
        figure.click()
        assert figure.bounding_box()["width"] > 2 * size["width"]
        page.mouse.click(100, 400)
        assert figure.bounding_box()["width"] < size["width"]
        browser.close()
