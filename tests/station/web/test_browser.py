"""The status page of a live station, in headless Chromium."""

import shutil
import signal

import pytest
from selenium import webdriver

from tests.station.web.client import fetch
from tests.support import free_port, wait_for

# In one step, since the page may replace an element between our finding and reading it.
VISIBLE_TEXT = """
    const part = document.getElementById(arguments[0]);
    return part?.checkVisibility() ? part.innerText : "";
"""


@pytest.fixture
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    driver = shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("Chromium and its driver are not installed (Debian: chromium-driver)")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in (
        "--headless",
        "--no-sandbox",  # Chromium refuses to run as root otherwise.
        "--disable-dev-shm-usage",
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",  # Offline.
    ):
        options.add_argument(flag)
    # Given the driver's path, Selenium downloads nothing.
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as running:
        yield running


def test_the_page_follows_a_live_station_without_a_reload(browser, site, tmp_path):
    def shows(**texts):
        def is_shown(part):
            return texts[part] in browser.execute_script(VISIBLE_TEXT, part)

        wait_for(lambda: all(map(is_shown, texts)), f"a page showing {texts}")

    port, limit = free_port(), tmp_path / "limit.txt"
    limit.write_text("40\n")
    station = site.station("--capacity-file", limit, "--http-port", port)
    wait_for(lambda: fetch(port, "/healthz").code == 200, "a healthy station")
    browser.get(f"http://127.0.0.1:{port}/")
    browser.execute_script("window.neverReloaded = true")
    shows(state="No bays", capacity="40.0", privacy="sums only")

    # Together they can use 33 kW, so the total is known exactly.
    for _ in range(3):
        site.ev("--max-rate", 11)
    shows(state="Settled", evs="3", granted="33.0 kW", binding="nothing")

    limit.write_text("20\n")
    shows(capacity="20.0", state="Settled", binding="the capacity")
    granted_kw = browser.execute_script("return parseFloat(granted.innerText)")
    assert granted_kw == pytest.approx(site.total_kw(), abs=0.5)
    for line in ("capacity", "granted"):
        box = browser.execute_script(f"return document.querySelector('path.{line}').getBBox()")
        assert box["width"] > 0 and box["height"] > 0, f"the {line} line shows no change"

    limit.write_text("plenty\n")
    shows(faults="limit.txt")
    phone = {"width": 320, "height": 640, "deviceScaleFactor": 2, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    assert browser.execute_script("return document.documentElement.scrollWidth") == 320
    # A script error, or anything that the content policy blocked, would be here.
    assert browser.get_log("browser") == []

    assert not browser.find_element("id", "offline").is_displayed()
    station.send_signal(signal.SIGKILL)
    shows(offline="No answer from the station")
    assert browser.execute_script("return window.neverReloaded")
