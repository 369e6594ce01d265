"""A bay is added while the others charge."""

import pytest

from bitcharge.station.protocol.reserves import ReservedFor
from bitcharge.station.protocol.status import status_of
from tests.ev_client.wallbox.virtual import VirtualSite

SITE = """
[circuits.main]
amps = 32
[circuits.east]
parent = "main"
amps = 25
[circuits.west]
parent = "main"
amps = 20
[bays]
A = { circuit = "east", wiring = "L1 L2 L3", box = "A" }
B = { circuit = "east", wiring = "L1 L2 L3", box = "B" }
"""


def charging(wishes=None):
    site = VirtualSite(None, wiring=SITE)
    bays = [site.box(name, wishes) for name in "AB"]
    for bay in bays:
        bay.plug_in()
    site.until(lambda: min(bay.amps for bay in bays) >= 6, 60)
    site.run(10)
    keep_history = site.after_step

    def check():
        keep_history()
        assert min(bay.amps for bay in bays) >= 6
        assert site.fullest <= 1 and not site.station.ledger.waiting_s(site.now_s)

    site.after_step = check
    return site


@pytest.mark.parametrize(
    "keys",
    [
        'circuit = "east", wiring = "L1 L2 L3"',
        'circuit = "east", wiring = "L3"',
        'circuit = "west", wiring = "L3 L1 L2"',
        'circuit = "main", wiring = "L2 L3 L1"',
        'circuit = "west", wiring = "L1-L2", fallback_amps = 6',
    ],
)
def test_a_new_bay_charges_and_no_other_car_stops(keys):
    site = charging()
    site.add_bays(SITE + f'C = {{ {keys}, box = "C" }}')
    site.run(2)
    new = site.box("C")
    new.plug_in()
    site.until(lambda: new.amps >= 6, 20)
    site.run(10)


def test_the_fallback_of_a_new_bay_is_reserved_before_it_has_ever_been_heard():
    site = charging()
    site.add_bays(SITE + 'C = { circuit = "west", wiring = "L2", fallback_amps = 16 }')
    site.run(10)
    assert status_of(site.station, site.now_s).reserves_w == {ReservedFor.UNHEARD_BAYS: 3680}
    assert sum(bay.amps for bay in site.bays) == 16


@pytest.mark.slow
def test_rules_that_never_rest_go_on_beside_a_bay_of_a_new_shape():
    wishes = {"algo": "aimd"}
    site = charging(wishes)
    site.add_bays(SITE + 'C = { circuit = "west", wiring = "L2", box = "C" }')
    new = site.box("C", wishes)
    new.plug_in()
    site.until(lambda: new.amps >= 6, 30)
