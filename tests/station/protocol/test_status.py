"""What the station says of each limit, on a site in virtual time."""

from bitcharge.station.protocol.reserves import ReservedFor
from bitcharge.station.protocol.status import status_of
from tests.ev_client.wallbox.virtual import VirtualSite
from tests.whole_site.scenes.stage import boxes, park, plug_in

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


def reserves_of(site):
    """The watts by cause, and the amps on each line."""
    status = status_of(site.station, site.now_s)
    return status.reserves_w, [each.reserved_w / 230 for each in status.limits if each.circuit]


def test_what_a_dead_box_may_draw_is_shown_as_reserved_on_its_line():
    site = park(["amps = 16"], ["L1", "L2"])
    dead, other = boxes(site, 1, 1)
    plug_in(site, [dead, other])
    assert reserves_of(site) == ({}, [0, 0, 0])
    dead.disconnect()
    site.run(20)
    assert reserves_of(site) == ({ReservedFor.WALLBOXES: 16 * 230}, [16, 0, 0])
    dead.connect()
    site.run(30)
    assert reserves_of(site) == ({}, [0, 0, 0])


def test_a_lost_bay_s_reserve_gives_way_to_that_of_its_fallback():
    site = park(["amps = 32"], ["L1", "L2"], fallback_amps=6)
    lost, other = boxes(site, 3, 3)
    plug_in(site, [lost, other])
    lost.kill_client()
    site.run(20)
    assert reserves_of(site) == ({ReservedFor.LOST_BAYS: 3 * 16 * 230}, [16, 16, 16])
    site.run(200)
    assert reserves_of(site) == ({ReservedFor.UNHEARD_BAYS: 3 * 6 * 230}, [6, 6, 6])
