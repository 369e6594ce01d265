"""The driver's page and the signs in headless Chromium, against real processes."""

import io
import re
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import zxingcpp
from PIL import Image
from selenium.webdriver import ActionChains, Keys

from tests.ev_client.driver.phones import Phone, print_signs
from tests.station.web.test_browser import browser  # noqa: F401
from tests.support import free_port, wait_for

# The name must stay text, on the sign and on the page.
NAME = "<i>Süd</i> & 'A'"
SITE = f"""
circuits.main.amps = 16
[bays]
"{NAME}" = {{ circuit = "main", wiring = "L1 L2 L3", box = "one" }}
B = {{ circuit = "main", wiring = "L1 L2 L3", box = "two" }}
"""
ZONE = ZoneInfo("Asia/Kathmandu")


def as_phone(page, language):
    size = {"width": 320, "height": 640, "deviceScaleFactor": 1, "mobile": True}
    page.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    page.execute_cdp_cmd("Emulation.setTimezoneOverride", {"timezoneId": ZONE.key})
    agent = {"userAgent": "phone", "acceptLanguage": language}
    page.execute_cdp_cmd("Emulation.setUserAgentOverride", agent)


def shows(page, pattern):
    def found():
        return re.search(pattern, page.execute_script("return document.body.innerText"), re.S)

    match = wait_for(found, f"a page showing {pattern}", 60)
    assert page.execute_script("return document.documentElement.scrollWidth") == 320
    return match


def tap(page, label):
    page.find_element("xpath", f"//button[.='{label}']").click()


def test_an_urgent_driver_goes_first_alone_sees_it_and_still_does_after_a_crash(
    browser,  # noqa: F811
    site,
    save,
):
    page, path, port = browser, save(SITE, "site.toml"), free_port()
    flags = ("--site", path, "--state", site.folder / "state", "--driver-port", port + 1)
    flags += ("--ocpp-port", port, "--follow", 1)
    site.station("--site", path)
    first = site.ev(*flags)
    links = print_signs(site.folder / "signs.html", *flags)
    wait_for(lambda: "looking for" in first.log, "the ev-client", 60)
    cars = ("--car-phases", 3, "--car-delay", 0)
    boxes = site.start(
        "wallbox-simulator", f"ws://127.0.0.1:{port}", "--site", path, "--json", *cars
    )

    def amps():
        return {line["bay"]: max(line["pins"], default=0) for line in boxes.lines}

    page.set_window_size(800, 1200)
    page.get((site.folder / "signs.html").as_uri())
    codes = zxingcpp.read_barcodes(Image.open(io.BytesIO(page.get_screenshot_as_png())))
    assert [code.text for code in sorted(codes, key=lambda c: c.position.top_left.y)] == links
    assert [each.text for each in page.find_elements("tag name", "h1")] == [NAME, "B"]

    def are_sharing():
        return min((now := amps().values()), default=0) >= 6 and sum(now) <= 16

    wait_for(are_sharing, "two silent cars sharing 16 A", 90)
    wait_for(lambda: Phone().get(links[0]).status == 200, "the new sign")
    as_phone(page, "en-GB")
    page.get(links[0])
    shows(page, f"Bay {NAME}.*How much")
    for label in ("10 kWh", "in 1 h", "Confirm"):
        tap(page, label)
    wait_for(lambda: amps()[NAME] >= amps()["B"] + 3, "the larger share", 60)
    shows(page, r"Power now\s+\d+\.\d kW.*of 10\skWh")
    # A script error, or anything that the content policy blocked, would be here.
    assert page.get_log("browser") == []

    # Only its cookie tells one phone from another.
    [cookie] = page.get_cookies()
    page.delete_all_cookies()
    as_phone(page, "fr,de-CH,en")
    page.refresh()
    assert "kW" not in shows(page, "Stellplatz.*ein anderes Telefon").string
    page.add_cookie(cookie)
    as_phone(page, "en-GB")
    page.refresh()
    shows(page, "Power now")

    # By keyboard, a distance, and a time of day that has passed in the phone's zone.
    passed = datetime.now(ZONE).replace(second=0, microsecond=0) - timedelta(minutes=1)
    ActionChains(page).send_keys(
        Keys.TAB, Keys.ENTER, *[Keys.TAB] * 4, "100", Keys.TAB, "km"
    ).perform()
    page.execute_script("time.value = arguments[0]", f"{passed:%H:%M}")
    page.find_element("id", "amount").send_keys(Keys.ENTER)
    shows(page, rf"of 18\skWh.*(tomorrow|today), {passed:%H:%M}")
    stated = page.execute_script("return (await fetch(location + '/need')).json()")
    assert datetime.fromisoformat(stated["depart"]) == passed + timedelta(days=1)

    first.kill()
    first.wait()
    shows(page, "No connection")
    site.ev(*flags)
    shows(page, r"Power now.*of 18\skWh")
    kept = page.execute_script("return (await fetch(location + '/need')).json()")
    assert kept["delivered_kwh"] >= stated["delivered_kwh"] > 0
    assert Phone().get(links[0]).status == 403

    page.get(links[1])
    shows(page, "about 18 kWh")
    assert page.find_element("id", "time").get_property("value") == f"{passed:%H:%M}"
