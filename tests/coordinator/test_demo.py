"""`coordinator demo`, as a newcomer meets it."""

import signal
from pathlib import Path
from urllib.parse import unquote, urlsplit

import psutil

from tests.ev_client.driver.phones import Phone, in_hours
from tests.support import wait_for


def test_a_stated_need_moves_the_power_and_ctrl_c_leaves_nothing(site):
    demo, phone = site.start("coordinator", "demo", "--json"), Phone()
    [addresses] = wait_for(lambda: demo.lines, "the addresses", 60)
    signs, link = Path(unquote(urlsplit(addresses["signs"]).path)), addresses["bays"]["G1"]
    assert link in signs.read_text()
    assert "garage" in phone.send(addresses["station"]).text
    assert "G1" in phone.send(addresses["owner"]).text
    rival, rivals_link = Phone(), addresses["bays"]["G3"]
    wait_for(lambda: rival.put(rivals_link, 20, in_hours(4)).status == 200, "a car")

    def lead_kw():
        return phone.get(link).json["kw"] - rival.get(rivals_link).json["kw"]

    wait_for(lambda: phone.put(link, 40, in_hours(12)).status == 200, "a second car")
    wait_for(lambda: lead_kw() < -2, "more for the rival", 60)
    assert phone.get(link).json["has_tariff"]
    wait_for(lambda: phone.get(link).json["reason"] == "cheaper_later", "the long stay to wait")
    assert phone.put(link, 10, in_hours(1)).status == 200
    wait_for(lambda: lead_kw() > 2, "more for the urgent car", 60)

    children = psutil.Process(demo.pid).children(recursive=True)
    demo.send_signal(signal.SIGINT)
    assert demo.wait(20) == 0 and demo.log == ""

    def is_alive(child):
        try:
            return child.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    wait_for(lambda: not any(map(is_alive, children)), "the end of every child")
    assert len(children) >= 2 and not signs.parent.exists()
