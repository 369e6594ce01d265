"""The central system against boxes that differ from the textbook."""

import json
import logging

import pytest

from bitcharge.common.process.notices import Notices
from bitcharge.coordinator.wallbox_simulator.habits import Meter, Unit
from bitcharge.coordinator.wallbox_simulator.schedules import DEFAULT, TRANSACTION, Profile
from bitcharge.ev_client.wallbox import WallboxSettings
from bitcharge.ev_client.wallbox.box.wallbox import Wallbox
from bitcharge.ev_client.wallbox.connector.control import Control
from bitcharge.ev_client.wallbox.connector.readings import MeterReader
from bitcharge.ev_client.wallbox.conversation import v16
from bitcharge.ev_client.wallbox.conversation.central import CentralSystem
from bitcharge.ev_client.wallbox.events import CURRENT, ENERGY, POWER
from tests.ev_client.wallbox.schemas import check_conversation
from tests.ev_client.wallbox.virtual import EPOCH_S, VirtualSite, kw

RATING = WallboxSettings(9000).rating


@pytest.mark.parametrize(
    "habits",
    [
        {"unit": Unit.AMPS},
        {"unit": Unit.WATTS},
        {"unit": Unit.WATTS, "configurable": False, "max_periods": 1},
        {"max_periods": 1},
        {"boots": False, "meter": Meter.NONE},
        {"keeps_last_limit": True},
        {"reply_delay_s": 3},
        {"phases": 1},
    ],
    ids=str,
)
def test_the_car_charges_steadily_and_stops_by_itself_when_we_die(habits):
    site = VirtualSite(kw(10.9, habits.get("phases", 3)))
    bay = site.bay(**habits).plug_in()
    site.run(59)
    assert (bay.amps, bay.most_amps, bay.starts, bay.stops) == (10, 10, 1, 0)
    until_s = bay.ev.lease.until_s
    bay.kill_client()
    site.until(lambda: not bay.box.offered_amps, until_s - site.now_s)
    site.run(120)
    assert bay.starts == 1
    assert "SetChargingProfile" in check_conversation(bay.frames[:60])


def test_no_limit_lies_between_zero_and_the_minimum():
    site = VirtualSite(11)
    bay = site.bay(wishes={"dwell_s": 0}).plug_in()
    for limit_kw in (11, 4.9, 4.14, 4.13, 1, 0, 5):
        site.limit_kw = limit_kw
        site.run(8)
        assert bay.amps == (int(limit_kw / 0.69 + 1e-9) if limit_kw >= 4.14 else 0)
    periods = [p for _, w in bay.writes for p in w["chargingSchedule"]["chargingSchedulePeriod"]]
    assert {period["limit"] for period in periods} == {0, 6, 7, 15}


def test_a_restless_rule_does_not_write_a_profile_for_every_grant():
    site = VirtualSite(16)
    bays = [site.bay(wishes={"algo": "aimd"}).plug_in() for _ in range(2)]
    site.run(60)
    assert all(0 < bay.box.writes < 60 for bay in bays) and site.peak_kw() <= 16


def test_profiles_left_by_another_system_are_cleared():
    site = VirtualSite(0)
    bay = site.bay()
    bay.kill_client()
    for number, (connector, purpose, level) in enumerate(
        [(1, DEFAULT, 0), (0, DEFAULT, 3), (1, TRANSACTION, 2)]
    ):
        bay.box.schedules.install(
            Profile(70 + number, connector, purpose, level, 0, 9e9, ((0, 16),))
        )
    bay.start_client()
    site.run(3)
    kept = [(profile.connector, profile.periods) for profile in bay.box.schedules.profiles]
    assert kept == [(0, ((0, 0),)), (1, ((0, 0),))]


def test_a_car_found_charging_without_a_limit_is_counted_until_it_has_followed():
    site = VirtualSite(kw(16))
    wild, other = site.bay(car_delay_s=10), site.bay(car_delay_s=0)
    wild.plug_in()
    site.run(1)
    wild.kill_client()
    wild.box.schedules.profiles.clear()
    site.run(30)
    assert wild.amps == 16
    wild.start_client()
    site.run(2)
    other.plug_in()
    site.until(lambda: other.amps, 30)
    site.run(20)
    assert site.peak_kw() <= kw(16)


def test_a_box_without_smart_charging_is_counted_at_its_maximum(caplog):
    site = VirtualSite(kw(24))
    wild = site.bay(max_periods=0, meter=Meter.NONE).plug_in()
    other = site.bay().plug_in()
    site.run(120)
    assert wild.amps == 16 and other.amps in (7, 8) and site.peak_kw() <= kw(24)
    assert "does not accept a default profile" in caplog.text


def test_a_short_break_in_the_link_does_not_stop_the_car():
    site = VirtualSite(11, lease_s=60)
    bay = site.bay().plug_in()
    site.run(10)
    bay.disconnect()
    site.run(5)
    bay.connect()
    site.run(90)
    assert (bay.amps, bay.stops) == (15, 0)


def test_a_box_that_goes_mute_keeps_its_share_until_its_profile_has_ended(caplog):
    site = VirtualSite(kw(16), lease_s=60)
    mute, other = site.bay(flags={"keeps_zero": True}).plug_in(), site.bay(car_delay_s=0)
    site.run(10)
    mute.habits.reply_delay_s = 10_000
    other.plug_in()
    site.until(lambda: other.amps == 16, 150)
    assert site.peak_kw() <= kw(16) and "no answer" in caplog.text


def parse_values(samples):
    payload = {"connectorId": 1, "meterValue": [{"sampledValue": samples}]}
    return v16.EXCHANGES["MeterValues"].read(payload).samples[0].values


def sample(measurand, value, **more):
    return {"measurand": measurand, "value": str(value), **more}


@pytest.mark.parametrize(
    ("samples", "power_w", "phases"),
    [
        ([sample(POWER, 7.2, unit="kW")], 7200, None),
        ([sample(POWER, 6900), *(sample(POWER, 2300, phase=f"L{n}-N") for n in "123")], 6900, 3),
        (
            [sample(POWER, w, phase=f"L{n}") for n, w in zip("123", (3600, 2, 0), strict=True)],
            3602,
            1,
        ),
        ([sample(CURRENT, 10, phase=line) for line in ("L1", "L2", "L3", "N")], 6900, 3),
        ([sample(CURRENT, 10), sample("Power.Offered", 11000)], 6900, None),
        ([sample(POWER, 2**31 - 1), sample(CURRENT, 10)], 6900, None),
        ([sample(POWER, -3)], 0, None),
    ],
)
def test_meter_values_are_read_in_each_form(samples, power_w, phases):
    assert MeterReader(RATING).read(parse_values(samples), 0, 3)[:2] == (power_w, phases)


@pytest.mark.parametrize(
    "samples", [[sample("Current.Offered", 16)], [sample(POWER, "NaN")], [sample(ENERGY, 5)], []]
)
def test_values_that_show_no_draw_are_no_reading(samples):
    assert MeterReader(RATING).read(parse_values(samples), 0, 3) is None


ODD_VALUES = [None, [], {}, [[]], "", "x", -1, 1e999, 10**400, "1e999", "0001-01-01T00:00+23:00"]


def spoilt(value, random):
    """A copy with one part, at any depth, replaced."""
    if not value or not isinstance(value, dict | list) or random.random() < 0.15:
        return random.choice(ODD_VALUES)
    copy = value.copy()
    key = random.choice(list(copy) if isinstance(copy, dict) else range(len(copy)))
    copy[key] = spoilt(copy[key], random)
    return copy


def test_a_spoilt_payload_gets_an_answer_and_breaks_nothing():
    site = VirtualSite(11)
    bay = site.bay().plug_in()
    site.run(6)
    bay.unplug()
    site.run(1)
    messages = [json.loads(frame) for direction, frame in bay.frames if direction == "out"]
    for _ in range(60):
        central = CentralSystem(Wallbox({1: Control(RATING, Notices())}, EPOCH_S))
        central.connect("box", 1000)
        central.box.first.offer(11_000, 1010, 1000)
        for *head, payload in messages:
            central.receive(json.dumps([*head, spoilt(payload, site.random)]), 1002)
            answers = [json.loads(frame)[:2] for frame in central.poll(1002)]
            assert head[0] != 2 or answers[0] in ([3, head[1]], [4, head[1]])
            central.box.advance(1, 1002)
            assert 0 <= central.box.state(1).held_w < 100_000


def test_a_flood_of_garbage_is_logged_once(caplog):
    caplog.set_level(logging.WARNING)
    central = CentralSystem(Wallbox({1: Control(RATING, Notices())}, EPOCH_S))
    central.connect("box", 0)
    for frame in ["", "[]", "{}", "[2]", '[9,"a",{}]', "[2,{},1,1]", "[" * 9999, b"\xff"] * 20:
        central.receive(frame, 0)
    assert central.poll(0) == [] and len(caplog.records) == 1
