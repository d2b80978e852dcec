"""The playground in real JupyterLab, in headless Chromium. Run it with `make test-browser`."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time

import psutil
import pytest
from playwright.sync_api import expect, sync_playwright


@pytest.fixture
def lab(tmp_path):
    stdm = [sys.executable, "-m", "stdm"]
    subprocess.run([*stdm, "notebooks", tmp_path / "course"], check=True)
    options = [
        "--no-browser",
        "--allow-root",
        "--ip=127.0.0.1",
        "--port=0",
        "--IdentityProvider.token=t",
    ]
    offline = [
        "--LabApp.news_url=None",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        "--LabApp.extension_manager=readonly",
    ]
    folders = {
        f"JUPYTER{name}_DIR": str(tmp_path / name)
        for name in ("_RUNTIME", "LAB_WORKSPACES", "LAB_SETTINGS")
    }
    with subprocess.Popen(
        [*stdm, "lab", tmp_path / "course", *options, *offline], env=os.environ | folders
    ) as server:
        try:
            deadline = time.monotonic() + 60
            while not (found := list(tmp_path.glob("_RUNTIME/jpserver-*.json"))):
                assert time.monotonic() < deadline
                time.sleep(0.2)
            time.sleep(1)
            yield json.loads(found[0].read_text())["url"]
        finally:
            for child in psutil.Process(server.pid).children():
                child.send_signal(signal.SIGTERM)


def test_moving_a_slider_changes_the_figure(lab, tmp_path):
    chromium = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    assert chromium, "Install Chromium, for example with: apt-get install chromium"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium, args=["--disable-background-networking"]
        )
        page = browser.new_page(viewport={"width": 1400, "height": 1500})
        page.goto(f"{lab}lab/tree/08_prior_playground.py?token=t")
        page.get_by_text("| Idle").wait_for(timeout=60_000)
        page.get_by_role("menuitem", name="Run", exact=True).click()
        page.locator('.lm-Menu [data-command="runmenu:run-all"]').click()
        page.get_by_text("| Busy").wait_for()
        page.get_by_text("| Idle").wait_for(timeout=300_000)
        page.get_by_role("heading", name="The controls").first.scroll_into_view_if_needed()
        page.get_by_text("Showing lam = 0.25").wait_for(timeout=120_000)
        maps = page.locator("img.widget-image").nth(1)
        maps.scroll_into_view_if_needed()
        before = maps.screenshot()
        page.get_by_role("button", name="Pin this result").click()
        page.get_by_role("button", name="Unpin").wait_for()
        page.get_by_text("Showing lam = 0.25").wait_for()

        page.locator(".widget-slider .noUi-base").first.click(position={"x": 8, "y": 2})
        moved = time.monotonic()
        expect(page.get_by_text("Showing lam = 0.000")).to_be_visible(timeout=60_000)
        print(f"Redrawn after {time.monotonic() - moved:.1f} s. Screenshot: {tmp_path / 'lab.png'}")
        assert maps.screenshot() != before

        page.get_by_label("Model", exact=True).select_option("climate")
        expect(page.get_by_text("model = climate").first).to_be_visible(timeout=60_000)
        expect(page.get_by_text("Pinned: ").last).to_be_visible()
        page.screenshot(path=tmp_path / "lab.png")
        browser.close()
