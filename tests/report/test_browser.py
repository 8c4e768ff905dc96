"""The report in headless Chromium, with hostile text in its names and values."""

import os
import shutil

import pytest

import flame_db
from tests.helpers import random_table
from tests.pages import Page

pytestmark = pytest.mark.browser
NAME = "<img src=x onerror=document.title=1>$\\frac{$"
CATEGORY = "</script><script>document.title=2</script>\"'{{ 7 * 7 }}" + "w" * 150
QUIET = ("gpu", "quic", "background-networking", "component-update", "sync")


@pytest.fixture
def browser():
    from selenium import webdriver

    program, driver = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
    assert None not in (program, driver), "Install Chromium and its driver."
    options = webdriver.ChromeOptions()
    options.binary_location = program
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    # Chromium will not start its sandbox as root.
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in ("headless", "no-first-run", *(f"disable-{name}" for name in QUIET), *["no-sandbox"] * as_root):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chromium:
        yield chromium


def test_the_report_in_a_browser(browser, tmp_path):
    frame = random_table(1, 600, (3, 4, 2))
    frame["a"] = frame.a.map({0: CATEGORY, 1: "$x^2$ 東京\x07", 2: "plain"})
    frame = frame.rename(columns={"a": NAME, "y": "<u>y</u>"})
    path = tmp_path / "report.html"
    result = flame_db.match(frame, treatment="t", outcome="<u>y</u>", id="id", by=[NAME], report=path, report_rows=True)

    def script(text):
        return browser.execute_script(f"return {text}")

    def column(at):
        rows = "[...document.querySelectorAll('#group-table tbody tr')].filter(row => row.offsetParent)"
        return script(f"{rows}.map(row => row.cells[{at}].dataset.value ?? row.cells[{at}].textContent)")

    for width in (360, 1280):
        screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 500}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        browser.get(path.as_uri())
        script("document.querySelectorAll('details').forEach(details => details.open = true)")
        assert script("document.documentElement.scrollWidth") <= width
    assert browser.title == "Effect of t on <u>y</u>"
    assert script("['script', 'u', 'img'].map(tag => document.querySelectorAll(tag).length)") == [1, 0, 9]
    assert script("[...document.images].every(image => image.naturalWidth > 0)")
    assert {"$x^2$ 東京\\x07", f"{NAME[:12]}…{NAME[-11:]}"} <= set(Page.at(path).plot_words)

    groups = result.groups().query("flame_main_treated > 0")
    browser.find_element("css selector", "#group-table th:nth-child(3) button").click()
    assert list(map(float, column(2))) == pytest.approx(sorted(groups.flame_effect, reverse=True))
    browser.find_element("id", "search").send_keys("</SCRIPT>, b 2")
    wanted = groups[(groups[NAME] == CATEGORY) & (groups.b == 2)]
    assert sorted(map(int, column(0))) == wanted.flame_group.tolist() != []
    assert all(f"{NAME} {CATEGORY}" in text for text in column(1))

    # A blocked script or request would be reported here.
    assert browser.get_log("browser") == []
    requests = [entry["message"] for entry in browser.get_log("performance") if "requestWillBeSent" in entry["message"]]
    assert requests
    assert not [request for request in requests if '"url":"http' in request]
