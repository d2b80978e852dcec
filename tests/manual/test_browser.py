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


def test_a_student_plays(lab, tmp_path):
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
        page = browser.new_page(viewport={"width": 1280, "height": 800})
        page.set_default_timeout(120_000)
        page.goto(f"{lab}lab/tree/08_prior_playground.py?token=t")
        page.get_by_text("| Idle").wait_for()
        page.get_by_role("menuitem", name="Run", exact=True).click()
        page.locator('.lm-Menu [data-command="runmenu:run-all"]').click()
        page.get_by_text("| Busy").wait_for()
        play = page.locator(".stdm-playground")
        play.wait_for(state="attached", timeout=400_000)
        page.get_by_text("| Idle").wait_for(timeout=10_000)  # no later cell holds up the controls
        maps = play.locator("img.widget-image").first

        def slide(label, share):
            track = play.locator(".widget-slider", has_text=label).locator(".noUi-base")
            track.click(position={"x": 1 + share * (track.bounding_box()["width"] - 2), "y": 2})

        def settled(text, name):
            play.get_by_text(text).wait_for()
            play.get_by_text("Showing the settled picture").wait_for()
            page.wait_for_timeout(1500)  # for the charts
            play.evaluate("element => element.scrollIntoView()")
            page.screenshot(path=tmp_path / f"{name}.png")

        slide("Own mean", 0)
        settled("Worse than the paper's prior", "first_move")
        for part in (maps, play.locator("table"), play.get_by_text("More settings")):
            expect(part).to_be_in_viewport(ratio=1)

        play.get_by_role("button", name="Reset").click()
        settled("This is the paper's prior", "reset")
        before = maps.screenshot()
        play.get_by_role("button", name="Pin this result").click()
        play.get_by_label("Learn the prior").check()
        play.get_by_label("AOD ← T50").uncheck()
        play.get_by_text("AOD ← T50 was on").wait_for()
        settled("Better than the pinned choice", "pinned")
        assert maps.screenshot() != before
        play.get_by_role("button", name="Difference").click()
        settled("Better than the pinned choice", "difference")
        for part in (maps, play.locator("table"), play.get_by_text("AOD ← T50 was on")):
            expect(part).to_be_in_viewport(ratio=1)

        play.get_by_role("button", name="This choice").click()
        play.get_by_role("button", name="Reset").click()
        slide("Own λ", 0)
        slide("Own mean", 1)
        settled("Explosive dynamics", "explosive")
        play.get_by_role("button", name="Reset").click()
        play.get_by_text("More settings").click()
        for label, share in (("b (τ²)", 1), ("b (σ²)", 1), ("κ", 0)):
            slide(label, share)
        play.get_by_text("κ was 2.0").wait_for()
        settled("Worse than the pinned choice", "extremes")
        play.get_by_label("Show the event's effect").check()
        play.get_by_text("The effect on T50").wait_for()
        play.locator("pre").last.scroll_into_view_if_needed()
        page.screenshot(path=tmp_path / "below.png")

        play.get_by_role("button", name="Reset").click()
        play.get_by_label("Model", exact=True).select_option("climate")
        play.get_by_text("Showing a rough picture, from 32 draws").wait_for()
        play.evaluate("element => element.scrollIntoView()")
        page.screenshot(path=tmp_path / "climate.png")
        assert page.locator('[data-mime-type="application/vnd.jupyter.stderr"]').count() == 0
        print(f"Screenshots: {tmp_path}")
        browser.close()
