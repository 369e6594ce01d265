"""How many EVs one charger's key may seat."""

import pytest

from bitcharge.common.site.wiring import CAPACITY, ONE_TOTAL, Bay, Circuit, Site
from bitcharge.common.wire.masking import Masker
from bitcharge.common.wire.messages import KEY_BYTES, TOKEN_BYTES, Call, Join, Leave, Refusal
from bitcharge.station.protocol.settings import ProtocolSettings
from bitcharge.station.protocol.station import Station

RUN = b"this run"
BAYS = {name: Bay(name, "main", ("L1", "L2", "L3")) for name in "ABC"}
WIRED = Site(230, {"main": Circuit("main", amps=(32,) * 3)}, BAYS)


def started(site):
    settings = ProtocolSettings(min_peers=3, first_run=True)
    station = Station(settings, RUN, 0.0, lambda *_: None, site)
    station.set_limits(site.limits or {CAPACITY: 22_000}, 0.0)
    return station


def join(number, bay):
    key = Masker(bytes([number + 1]) * KEY_BYTES, 1).key
    wiring = BAYS[bay].description if bay in BAYS else ""
    return Join(RUN, bytes([number]) * TOKEN_BYTES, key, 1, 0, 0, bay, wiring)


def outcome(site, senders_and_bays):
    """The number seated, whether they are asked for reports, and the reasons of the refusals."""
    station = started(site)
    for number, (sender, bay) in enumerate(senders_and_bays):
        station.receive(join(number, bay), sender, 0.0)
    out = station.tick(0.1)
    [call] = [each for each in out if isinstance(each, Call)]
    reasons = [each.reason for each in out if isinstance(each, Refusal)]
    return len(station.fleet.members), call.share_w is None, reasons


@pytest.mark.parametrize("bays", ["ABCDE", ["", "A", "a", " ", ""], [""] * 5])
def test_on_one_total_a_key_seats_one_ev_whatever_bays_it_names(bays):
    assert outcome(ONE_TOTAL, [("key", bay) for bay in bays]) == (1, False, ["key_in_use"] * 4)


def test_on_one_total_three_keys_seat_three_evs():
    assert outcome(ONE_TOTAL, [(key, "A") for key in "xyz"]) == (3, True, [])


def test_with_a_site_file_a_key_seats_one_ev_in_each_bay_that_exists():
    joins = [("key", bay) for bay in "ABCAZ"]
    assert outcome(WIRED, joins) == (3, True, ["key_in_use", "other_site"])


def test_a_seat_is_free_again_once_its_ev_has_left():
    station = started(ONE_TOTAL)
    first = join(0, "A")
    second = join(1, "B")
    for reply in (first, Leave(RUN, first.token), second):
        station.receive(reply, "key", 0.0)
    assert list(station.fleet.everyone) == [second.token]
