"""What the station says of each limit, on a site in virtual time."""

from bitcharge.station.protocol.status import status_of
from tests.ev_client.wallbox.virtual import VirtualSite

SITE = """
[circuits.main]
amps = [32, 32, 10]
imbalance_amps = 20
[bays]
A = { circuit = "main", wiring = "L1", box = "a" }
B = { circuit = "main", wiring = "L2", box = "b" }
C = { circuit = "main", wiring = "L3", box = "c" }
"""


def test_each_line_shows_its_use_and_only_the_full_one_binds():
    site = VirtualSite(100, wiring=SITE)
    bays = [site.box(name).plug_in() for name in "abc"]
    site.run(60)
    status = status_of(site.station, site.now_s)
    drawn = {each.name: each.amount(each.draw_w) for each in status.limits if each.circuit}
    assert list(drawn.values()) == ["16 A", "16 A", "10 A", "6 A", "6 A", "0 A"]
    assert status.binding == ["main L3"]
    bays[2].unplug()
    site.run(30)
    assert status_of(site.station, site.now_s).binding == []
