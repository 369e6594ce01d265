"""Waiting for cheap hours, with real processes."""

import json
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import pytest

from tests.ev_client.driver.phones import Phone, in_hours, print_signs
from tests.live.proxy import Proxy
from tests.station.web.client import fetch, metrics
from tests.support import free_port, wait_for

pytestmark = pytest.mark.slow


def cheap_in_two_hours():
    hour = datetime.now(UTC).replace(minute=0, second=0, microsecond=0)
    rows = (f"{hour + timedelta(hours=at)},{0.4 if at < 2 else 0.1}\n" for at in range(24))
    return "time,price\n" + "".join(rows)


def test_the_urgent_car_charges_and_the_other_waits_and_says_why(site, save):
    tariff, http_port = save(cheap_in_two_hours(), "tariff.csv"), free_port()
    station = site.station("--capacity", 30, "--tariff", tariff, "--http-port", http_port)
    flags = ("--state", site.folder / "state", "--driver-port", free_port(), "--first-kwh", 0)
    (link,) = print_signs(site.folder / "signs.html", *flags)
    urgent = site.ev("--energy", 20, "--depart", in_hours(2))
    patient = site.ev(*flags, "--energy", 20, "--depart", in_hours(10))
    wait_for(lambda: urgent.kw == 11 and "waits for a cheaper hour" in patient.log, "the wait", 60)
    assert all(line["kw"] == 0 for line in patient.lines)
    assert "A kWh costs from 0.1 to 0.4" in station.log
    wait_for(lambda: "status page" in station.log and metrics(http_port).get("tariff_price") == 0.4)
    assert json.loads(fetch(http_port, "/status").text)["tariff"]["price"] == 0.4

    phone = Phone()
    view = phone.put(link, 20, in_hours(10)).json
    assert (view["reason"], view["when"], view["reachable"]) == ("cheaper_later", "cheap", True)
    assert in_hours(0.9) < view["waits_until"] < in_hours(2.1)
    assert phone.put(link, 20, in_hours(10), when="soon").json["error"] == "bad_when"
    assert phone.send(f"{link}/need", b'{"when": "now"}', method="PUT").json["when"] == "now"
    wait_for(lambda: patient.kw == 11, "the driver's choice")
    phone.put(link, 20, in_hours(10), when="cheap")
    wait_for(lambda: patient.kw == 0, "the second wait")

    tariff.unlink()
    wait_for(lambda: patient.kw == 11 and "Cars charge at once" in station.log, "the fault")


def test_a_bay_that_waits_sends_just_what_the_others_do(site, save):
    station = site.station("--capacity", 15, "--tariff", save(cheap_in_two_hours(), "tariff.csv"))
    wait_for(lambda: "listening" in station.log, "the station", 60)
    with ExitStack() as stack:
        links = [stack.enter_context(Proxy(site.port)) for _ in range(3)]
        need = ("--energy", 20, "--first-kwh", 0)
        evs = [
            site.ev("--station", link.address, *need, "--depart", in_hours(hours))
            for link, hours in zip(links, (10, 2, 2), strict=True)
        ]
        wait_for(lambda: "3 bays, settled" in station.log, "all three", 60)
        wait_for(lambda: "waits for a cheaper hour" in evs[0].log, "the wait")
        counts = []

        def is_between_rounds():
            counts.append([link.sent_bytes for link in links])
            return counts[-8:] == counts[-1:] * 8

        wait_for(is_between_rounds)
        before = counts[-5]
        (site.folder / "tariff.csv").write_text("time,price\n00:00,0.3\n12:00,0.3\n")
        wait_for(lambda: "charging at" in evs[0].log or "power is held" in evs[0].log, "its end")

        def agree():
            sent = [link.sent_bytes - was for link, was in zip(links, before, strict=True)]
            return min(sent) > 500 and max(sent) <= 1.02 * min(sent)

        wait_for(agree, "the same count of bytes")
